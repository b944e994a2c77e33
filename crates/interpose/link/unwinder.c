/* The two functions of libgcc's that the clean-up in `once` and rlock_mutex_call needs.
 *
 * Like glibc, the shared libraries look them up only when an exception or a cancellation unwinds. If
 * they needed libgcc_s to load, a plug-in could not bring a newer one, and a child process with
 * another libc could not start. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdlib.h>

#include "../c/jump.h"

static function *find(const char *name, function **known) {
    /* Acquire and release: the library is loaded wherever the address is seen. */
    function *found = __atomic_load_n(known, __ATOMIC_ACQUIRE);
    if (found == NULL) {
        /* The unwinder that is running is the program's own, or else the one that glibc loads. */
        found = (function *)dlsym(RTLD_DEFAULT, name);
        void *libgcc = found == NULL ? dlopen("libgcc_s.so.1", RTLD_NOW) : NULL;
        found = libgcc != NULL ? (function *)dlsym(libgcc, name) : found;
        if (found == NULL) {
            abort();
        }
        __atomic_store_n(known, found, __ATOMIC_RELEASE);
    }
    return found;
}

#define LAZY(name)                                                                                 \
    static function *known_##name;                                                                 \
    HIDDEN function lazy_##name __asm__(#name);                                                    \
    JUMP(lazy_##name, find(#name, &known_##name))

LAZY(__gcc_personality_v0)
LAZY(_Unwind_Resume)
