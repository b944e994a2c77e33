/* How the preload library wraps one of libc's calls for the checker. Without --check it ends in a
 * jump, as in jump.h: a library may have its own function of that name, with other arguments. */
#ifndef RLOCK_WRAP_H
#define RLOCK_WRAP_H

#include <features.h>
#include <stdbool.h>
#include <stddef.h>

#include "../c/jump.h"

/* Whether this program runs under --check. False until libc has started. */
HIDDEN bool rlock_entry_checks(void);
HIDDEN void *rlock_entry_find_next(const char *name);

/* As `function`, with room for a system call's number too. */
typedef long call_function(long, long, long, long, long, long, long);

/* Defines `next_NAME()`, which gives the function that comes after ours. It is looked up as the library
 * loads at the latest, because the list of modules may change once the program has threads. */
#define NEXT(name)                                                                                 \
    static call_function *next_##name(void) {                                                      \
        static void *known;                                                                        \
        /* Relaxed: every thread finds the same address, of code that is loaded. */                \
        void *found = __atomic_load_n(&known, __ATOMIC_RELAXED);                                   \
        if (__builtin_expect(found == NULL, false)) {                                              \
            found = rlock_entry_find_next(#name);                                                  \
            __atomic_store_n(&known, found, __ATOMIC_RELAXED);                                     \
        }                                                                                          \
        return (call_function *)found;                                                             \
    }                                                                                              \
    __attribute__((constructor)) static void find_##name(void) {                                   \
        next_##name();                                                                             \
    }

#ifdef __x86_64__
#define BASE "GLIBC_2.2.5"
#else
#define BASE "GLIBC_2.17"
#endif

/* For a name that a library may well give to a variable of its own. With no default version, the entry
 * takes only the calls that were linked with glibc's function. */
#ifdef __GLIBC__
#define ONLY_FOR_LIBCS(name) __asm__(".symver " #name ", " #name "@" BASE);
#else
#define ONLY_FOR_LIBCS(name)
#endif

/* Every register that can hold an argument. A tail call leaves any further ones on the stack. */
#ifdef __x86_64__
#define REGISTERS(type) type a, type b, type c, type d, type e, type f
#else
#define REGISTERS(type) type a, type b, type c, type d, type e, type f, type g, type h
#endif
#define JUMP_TO(target) return ((long (*)(REGISTERS(long)))(void *)(target))(REGISTERS())

/* Begins a function that takes libc's name by label, since its type is not that of libc's headers. */
#define ENTRY(name)                                                                                \
    long entry_##name(REGISTERS(long)) __asm__(#name);                                             \
    long entry_##name(REGISTERS(long))

/* Begins `wrap_NAME`, which is called under --check, or if an old libc lacks the function.
 * `target_NAME` is not inline, so that the entry needs no frame of its own. */
#define WRAP(type, name, ...)                                                                      \
    NEXT(name)                                                                                     \
    static type wrap_##name(__VA_ARGS__);                                                          \
    __attribute__((noinline)) static void *target_##name(void) {                                   \
        return (rlock_entry_checks() ? NULL : (void *)next_##name()) ?: (void *)wrap_##name;       \
    }                                                                                              \
    ENTRY(name) {                                                                                  \
        JUMP_TO(target_##name());                                                                  \
    }                                                                                              \
    static type wrap_##name(__VA_ARGS__)

#endif
