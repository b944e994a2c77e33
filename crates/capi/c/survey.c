/* The loader lists the modules that a program starts with in the order that it searches them. */
#define _GNU_SOURCE
#include "survey.h"

#include "module.h"

/* Before 2.34, glibc is two libraries. */
static bool is_libc(const struct module *module) {
    return definition(module, "pthread_getconcurrency") ||
           definition(module, "gnu_get_libc_version");
}

static bool has_sanitizer(const struct module *module) {
    return definition(module, "__sanitizer_print_stack_trace");
}

static bool has_rlock(const struct module *module) {
    return module->is_self || definition(module, "rlock_mutex_lock");
}

struct search {
    struct definers found;
    bool is_past_self;
    bool is_past_libc[CALL_COUNT];
    int calls_left;
};

static void note_definition(struct search *search, const struct module *module, enum call call,
                            void *address) {
    struct definers *found = &search->found;
    bool in_libc = is_libc(module);
    if (found->next[call] == NULL && (in_libc || search->is_past_self)) {
        found->next[call] = address;
    }
    if (in_libc) {
        found->is_behind_libc |= !search->is_past_self;
        search->is_past_libc[call] = true;
        search->calls_left--;
    } else if (has_rlock(module) && definition(module, "pthread_mutex_lock")) {
        found->has_preload = true;
    } else if (has_sanitizer(module)) {
        found->sanitized |= DESCRIPTIONS[call].family;
    } else {
        *(search->is_past_self ? &found->wrapped_after : &found->wrapped_before) |=
            DESCRIPTIONS[call].family;
    }
}

static int find_definitions(struct dl_phdr_info *info, size_t size, void *argument) {
    (void)size;
    struct search *search = argument;
    struct module module = read_module(info);
    search->is_past_self |= module.is_self;
    /* librlock_pthread.so only forwards. */
    if (module.is_self || after(module.soname, "librlock_pthread.")) {
        return 0;
    }
    for (enum call call = 0; call < CALL_COUNT; call++) {
        void *address = definition(&module, DESCRIPTIONS[call].name);
        if (address != NULL && !search->is_past_libc[call]) {
            note_definition(search, &module, call, address);
        }
    }
    return search->calls_left == 0;
}

struct definers rlock_private_survey_definers(void) {
    struct search search = {.calls_left = CALL_COUNT};
    dl_iterate_phdr(find_definitions, &search);
    return search.found;
}

struct next {
    const char *name;
    void *address;
    bool is_past_self;
};

static int find_next(struct dl_phdr_info *info, size_t size, void *argument) {
    (void)size;
    struct next *next = argument;
    struct module module = read_module(info);
    next->is_past_self |= module.is_self;
    bool counts = !module.is_self && (next->is_past_self || is_libc(&module));
    next->address = counts ? definition(&module, next->name) : NULL;
    return next->address != NULL;
}

void *rlock_private_survey_next(const char *name) {
    struct next next = {.name = name};
    dl_iterate_phdr(find_next, &next);
    return next.address;
}

/* The family of a name that has lost its prefix, or 0. */
static unsigned family_of(const char *call) {
    return call == NULL              ? 0
           : after(call, "mutex_")   ? MUTEX
           : after(call, "cond_")    ? COND
           : after(call, "rwlock_")  ? RWLOCK
           : after(call, "barrier_") ? BARRIER
           : after(call, "once")     ? ONCE
                                     : 0;
}

/* The family of the objects on which one of libc's calls works, or 0. */
static unsigned family_in_libc(const char *name) {
    return after(name, "mtx_")        ? MUTEX
           : after(name, "cnd_")      ? COND
           : equal(name, "call_once") ? ONCE
                                      : family_of(after(name, "pthread_")) |
                                            family_of(after(name, "__pthread_"));
}

/* An import of one of libc's names counts only for the families in `telling`. */
static void note_imports(struct callers *found, const struct module *module,
                         struct relocations relocations, unsigned telling) {
    for (size_t i = 0; i < relocations.count; i++) {
        const char *name = import(module, &relocations.first[i]);
        unsigned ours = family_of(after(name, "rlock_"));
        /* These two take no lock. The second is old_release.c's probe. */
        if (ours != 0 && !ends_with(name, "_setname") && !ends_with(name, "_slow2")) {
            *(ends_with(name, "_compat") ? &found->rebuilt : &found->renamed) |= ours;
        }
        found->untouched |= telling & family_in_libc(name);
        if (equal(name, "dlopen") || equal(name, "dlmopen")) {
            found->untouched = EVERY_FAMILY;
        }
    }
}

static int find_imports(struct dl_phdr_info *info, size_t size, void *argument) {
    (void)size;
    struct callers *found = argument;
    struct module module = read_module(info);
    bool is_runtime = after(module.soname, "librlock.") || after(module.soname, "libgcc_s.") ||
                      after(module.soname, "librlock_pthread.") || is_libc(&module) ||
                      (*module.soname != '\0' && has_sanitizer(&module));
    if (!is_runtime) {
        /* A program with a sanitizer inside defines pthread's names, and so imports none. */
        found->untouched |= has_sanitizer(&module) ? EVERY_FAMILY : 0;
        note_imports(found, &module, module.calls, EVERY_FAMILY);
        /* librlock.a itself imports every name, as data. */
        note_imports(found, &module, module.data, has_rlock(&module) ? 0 : EVERY_FAMILY);
    }
    return 0;
}

/* Within a static link, calls leave no imports. These two symbols are all that there is to go by:
 * the C++ runtime's, and the one that rlock.h defines beside rlock_pthread.h. */
extern char __gxx_personality_v0[] __attribute__((weak));
extern char rlock_private_both_headers __attribute__((weak, visibility("hidden")));

struct callers rlock_private_survey_callers(void) {
    struct callers found = {
        .renamed = &rlock_private_both_headers != NULL ? EVERY_FAMILY : 0,
        .untouched = __gxx_personality_v0 != NULL ? EVERY_FAMILY : 0,
    };
    dl_iterate_phdr(find_imports, &found);
    return found;
}
