/* The names without a prefix, for dlsym and for code that declares them itself. rlock.h maps them to
 * prefixed symbols, so its users never come here.
 *
 * Other libraries have functions of their own by these names, and the loader would bind their calls
 * to librlock.so's. So with SHARED, each passes a call on to the function that it would otherwise
 * have reached. In librlock.a they are an object of their own, which such a program never links. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "../c/jump.h"

#define SHORT_NAMES(X)                                                                             \
    X(futex_mutex_lock, rlock_futex_mutex_lock)                                                    \
    X(futex_mutex_trylock, rlock_futex_mutex_trylock)                                              \
    X(futex_mutex_timedlock, rlock_futex_mutex_timedlock)                                          \
    X(futex_mutex_clocklock, rlock_futex_mutex_clocklock)                                          \
    X(futex_mutex_unlock, rlock_futex_mutex_unlock)                                                \
    X(spin_lock, rlock_small_spin_lock)                                                            \
    X(spin_trylock, rlock_small_spin_trylock)                                                      \
    X(spin_unlock, rlock_small_spin_unlock)                                                        \
    X(ticket_lock, rlock_ticket_lock)                                                              \
    X(ticket_trylock, rlock_ticket_trylock)                                                        \
    X(ticket_unlock, rlock_ticket_unlock)

#ifndef SHARED
#define DEFINE(name, ours)                                                                         \
    function ours;                                                                                 \
    JUMP(name, ours)
SHORT_NAMES(DEFINE)
#else

/* In routing.rs: the first definition in a module that is loaded after this one, or NULL. */
function *rlock_entry_find_next(const char *name);

enum { CALLERS = 256, PROBES = 8 };

/* Acquire and release throughout: an entry is whole wherever it is seen. */
struct short_name {
    /* A definition in a library that the program started with. It is valid once `is_known`. */
    function *later;
    bool is_known;
    /* Without one, the answer for each place that has called. */
    struct {
        void *address;
        function *target;
    } callers[CALLERS];
};

static function *at_start(struct short_name *it, const char *name) {
    if (!__atomic_load_n(&it->is_known, __ATOMIC_ACQUIRE)) {
        __atomic_store_n(&it->later, rlock_entry_find_next(name), __ATOMIC_RELEASE);
        __atomic_store_n(&it->is_known, true, __ATOMIC_RELEASE);
    }
    return __atomic_load_n(&it->later, __ATOMIC_ACQUIRE);
}

/* The definition in the caller's plug-in or its libraries. That is left open, so that it stays. */
static function *in_plug_in(const char *name, void *caller) {
    Dl_info module, definer, self;
    void *handle = dladdr(caller, &module) ? dlopen(module.dli_fname, RTLD_LAZY | RTLD_NOLOAD) : NULL;
    void *found = handle != NULL ? dlsym(handle, name) : NULL;
    bool is_other = found != NULL && dladdr(found, &definer) && dladdr((void *)at_start, &self) &&
                    definer.dli_fbase != self.dli_fbase;
    if (!is_other) {
        /* Leave no error behind for the program's own dlerror. */
        (void)(handle != NULL ? dlclose(handle) : 0);
        dlerror();
    }
    return is_other ? (function *)found : NULL;
}

static function *target(struct short_name *it, const char *name, function *ours, void *caller) {
    function *found = at_start(it, name);
    for (uintptr_t probe = 0; found == NULL && probe < PROBES; probe++) {
        __typeof__(*it->callers) *entry = &it->callers[((uintptr_t)caller + probe) % CALLERS];
        void *address = __atomic_load_n(&entry->address, __ATOMIC_ACQUIRE);
        if (address == caller) {
            found = __atomic_load_n(&entry->target, __ATOMIC_ACQUIRE);
        } else if (address == NULL && __atomic_compare_exchange_n(&entry->address, &address, caller, false,
                                                                  __ATOMIC_ACQ_REL, __ATOMIC_ACQUIRE)) {
            found = in_plug_in(name, caller) ?: ours;
            __atomic_store_n(&entry->target, found, __ATOMIC_RELEASE);
        }
    }
    return found ?: in_plug_in(name, caller) ?: ours;
}

#define DEFINE(name, ours)                                                                         \
    function ours;                                                                                 \
    static struct short_name state_of_##name;                                                      \
    JUMP(name, target(&state_of_##name, #name, ours, __builtin_return_address(0)))
SHORT_NAMES(DEFINE)

/* Now, because the list of loaded modules may change once the program has threads. */
__attribute__((constructor)) static void find_later_definitions(void) {
#define FIND(name, ours) at_start(&state_of_##name, #name);
    SHORT_NAMES(FIND)
}
#endif
