/* Reads the dynamic symbols of a loaded program or library.
 *
 * The first lock call may come from inside malloc or a sanitizer's start-up. So this does
 * without dlsym, which can allocate. */
#ifndef RLOCK_MODULE_H
#define RLOCK_MODULE_H

#include <link.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "text.h"

struct relocations {
    const Elf64_Rela *first;
    size_t count;
};

struct module {
    /* What the loader adds to the file's addresses. The sum may wrap around. */
    uintptr_t base;
    /* The memory that it is loaded in. */
    uintptr_t start;
    uintptr_t end;
    /* It holds this copy of the code. */
    bool is_self;
    const char *soname;
    const char *strings;
    const Elf64_Sym *symbols;
    const Elf64_Half *versions;
    const uint32_t *gnu_hash;
    const uint32_t *sysv_hash;
    /* The imports that are called through the PLT, and the rest. */
    struct relocations calls;
    struct relocations data;
};

static bool contains(const struct module *module, uintptr_t address) {
    return module->start <= address && address < module->end;
}

static void read_dynamic_section(struct module *module, const Elf64_Dyn *entry) {
    size_t soname = 0;
    size_t relative = 0;
    for (; entry->d_tag != DT_NULL; entry++) {
        uintptr_t value = entry->d_un.d_val;
        /* glibc has added the base to most of these, and musl to none. */
        const void *address = (void *)(contains(module, value) ? value : value + module->base);
        switch (entry->d_tag) {
        case DT_SONAME: soname = value; break;
        case DT_STRTAB: module->strings = address; break;
        case DT_SYMTAB: module->symbols = address; break;
        case DT_VERSYM: module->versions = address; break;
        case DT_GNU_HASH: module->gnu_hash = address; break;
        case DT_HASH: module->sysv_hash = address; break;
        case DT_JMPREL: module->calls.first = address; break;
        case DT_PLTRELSZ: module->calls.count = value / sizeof(Elf64_Rela); break;
        case DT_RELA: module->data.first = address; break;
        case DT_RELASZ: module->data.count = value / sizeof(Elf64_Rela); break;
        case DT_RELACOUNT: relative = value; break;
        }
    }
    if (soname != 0) {
        module->soname = module->strings + soname;
    }
    /* These come first, and name no symbol. */
    if (relative != 0 && relative <= module->data.count) {
        module->data.first += relative;
        module->data.count -= relative;
    }
}

static struct module read_module(const struct dl_phdr_info *info) {
    struct module module = {.base = info->dlpi_addr, .start = UINTPTR_MAX, .soname = ""};
    const Elf64_Dyn *dynamic = NULL;
    for (int i = 0; i < info->dlpi_phnum; i++) {
        const Elf64_Phdr *segment = &info->dlpi_phdr[i];
        uintptr_t start = module.base + segment->p_vaddr;
        if (segment->p_type == PT_DYNAMIC) {
            dynamic = (const Elf64_Dyn *)start;
        } else if (segment->p_type == PT_LOAD) {
            /* These come in order of address. */
            module.start = start < module.start ? start : module.start;
            module.end = start + segment->p_memsz;
        }
    }
    module.is_self = contains(&module, (uintptr_t)read_module);
    if (dynamic != NULL) {
        read_dynamic_section(&module, dynamic);
    }
    return module;
}

/* NULL unless symbol `index` is the default version of a definition of `name`. */
static void *definition_at(const struct module *module, uint32_t index, const char *name) {
    enum { OLD_VERSION = 0x8000 };
    const Elf64_Sym *symbol = &module->symbols[index];
    bool matches = symbol->st_shndx != SHN_UNDEF &&
                   !(module->versions != NULL && module->versions[index] & OLD_VERSION) &&
                   equal(module->strings + symbol->st_name, name);
    return matches ? (void *)(module->base + symbol->st_value) : NULL;
}

/* The module's own definition of `name`, or NULL. */
static void *definition(const struct module *module, const char *name) {
    void *found = NULL;
    const uint32_t *table = module->gnu_hash;
    if (table == NULL) {
        uint32_t count = module->sysv_hash == NULL ? 0 : module->sysv_hash[1];
        for (uint32_t index = 1; index < count && found == NULL; index++) {
            found = definition_at(module, index, name);
        }
        return found;
    }
    uint32_t hash = 5381;
    for (const char *letter = name; *letter != '\0'; letter++) {
        hash = hash * 33 + (unsigned char)*letter;
    }
    /* A header of four words, a filter of double words, the buckets, and then the chains. */
    const uint32_t *buckets = table + 4 + 2 * table[2];
    const uint32_t *chains = buckets + table[0];
    uint32_t index = table[0] == 0 ? 0 : buckets[hash % table[0]];
    while (index != 0 && found == NULL) {
        uint32_t link = chains[index - table[1]];
        found = (link | 1) == (hash | 1) ? definition_at(module, index, name) : NULL;
        index = link & 1 ? 0 : index + 1;
    }
    return found;
}

/* The name that a relocation takes from another module, or "". */
static const char *import(const struct module *module, const Elf64_Rela *relocation) {
    size_t index = ELF64_R_SYM(relocation->r_info);
    bool is_import = index != 0 && module->symbols[index].st_shndx == SHN_UNDEF;
    return is_import ? module->strings + module->symbols[index].st_name : "";
}

#endif
