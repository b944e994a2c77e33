/* The entry of each call in calls.def, and the tables and weak symbols that routing.rs needs. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <link.h>
#include <stdbool.h>
#include <stddef.h>

#include "call_ids.h"
#include "clock_calls.h"
#include "jump.h"

HIDDEN function *rlock_private_aim(enum call);
extern HIDDEN function *rlock_private_targets[];

/* Relaxed: every value is right, and is code that is loaded. */
#define TARGET(call) __atomic_load_n(&rlock_private_targets[call], __ATOMIC_RELAXED)

/* The test lets the usual jump be a direct one, which is a little faster. */
#define ENTRY(name, call, ours)                                                                    \
    long name(long a, long b, long c, long d, long e, long f) {                                    \
        return __builtin_expect(TARGET(call) == ours, true) ? ours(a, b, c, d, e, f)               \
                                                            : TARGET(call)(a, b, c, d, e, f);      \
    }

/* A call's first target is a function that finds the real one. The names that rlock does not define
 * on musl have none. */
#define DEFINE(symbol, ours)                                                                       \
    function ours;                                                                                 \
    static JUMP(first_##symbol, rlock_private_aim(CALL_##symbol))
#ifdef __GLIBC__
#define ON_GLIBC(...) __VA_ARGS__
#else
#define ON_GLIBC(...)
#endif

#define INLINE(name, family, since, ours)                                                          \
    function libc_##name __asm__("pthread_" #name);                                                \
    DEFINE(pthread_##name, ours)
#define PTHREAD(name, family, since, ours)                                                         \
    INLINE(name, family, since, ours)                                                              \
    ENTRY(rlock_##name##_compat, CALL_pthread_##name, ours)
#define C11(name, family, since, ours)                                                             \
    ON_GLIBC(DEFINE(name, ours) ENTRY(rlock_entry_##name, CALL_##name, ours))
#define PRELOAD C11
#include "../calls.def"
#undef PTHREAD
#undef INLINE
#undef C11

#define INLINE PTHREAD
#define PTHREAD(name, family, since, ours) ROW(pthread_##name, ours, libc_##name)
#define C11(name, family, since, ours) ON_GLIBC(ROW(name, ours, NULL))

#define ROW(symbol, ours, linked) [CALL_##symbol] = first_##symbol,
function *rlock_private_targets[CALL_COUNT] = {
#include "../calls.def"
};
#undef ROW

#define ROW(symbol, ours, linked) [CALL_##symbol] = ours,
HIDDEN function *rlock_private_ours[CALL_COUNT] = {
#include "../calls.def"
};
#undef ROW

/* These are imports of data, by which the survey tells them from a program's calls. */
#define ROW(symbol, ours, linked) [CALL_##symbol] = linked,
#pragma GCC diagnostic ignored "-Woverride-init"
HIDDEN function *rlock_private_linked[CALL_COUNT] = {
#include "../calls.def"
#ifdef LACKS_CLOCK_CALLS
#define STAND_IN(prefix, name) [CALL_##prefix##name] = (function *)(void (*)(void))rlock_private_libc_##name,
    STAND_IN(pthread_, mutex_clocklock)
    STAND_IN(pthread_, rwlock_clockrdlock)
    STAND_IN(pthread_, rwlock_clockwrlock)
    STAND_IN(pthread_, cond_clockwait)
    STAND_IN(, sem_clockwait)
#endif
};

/* rlock.h's symbols for four short names. Their inline bodies call the prefixed names, so they cannot
 * have those as their own symbols. */
function rlock_small_spin_lock, rlock_small_spin_unlock, rlock_ticket_lock, rlock_ticket_unlock;
JUMP(rlock_short_spin_lock, rlock_small_spin_lock)
JUMP(rlock_short_spin_unlock, rlock_small_spin_unlock)
JUMP(rlock_short_ticket_lock, rlock_ticket_lock)
JUMP(rlock_short_ticket_unlock, rlock_ticket_unlock)

#define WEAK(scope) __attribute__((weak, visibility(scope)))

/* The loader's list of modules: glibc's name for it, and musl's. A static program may have neither. */
extern struct r_debug _r_debug WEAK("default");
extern struct r_debug *_dl_debug_addr WEAK("default");
extern ElfW(Dyn) _DYNAMIC[] WEAK("hidden");
#pragma weak dladdr1
extern char **environ;
extern long *__libc_stack_end WEAK("default");
extern char __tsan_mutex_pre_lock[] WEAK("default");
extern char __gxx_personality_v0[] WEAK("default");
/* rlock_pthread.h defines the first, and rlock.h the second if both are included. */
extern char rlock_private_is_rebuilt WEAK("hidden");
extern char rlock_private_both_headers WEAK("hidden");

/* As Rust's `Process`. */
struct process {
    struct link_map *modules;
    void *own_dynamic;
    char **environment;
    bool has_tsan, has_cxx, is_rebuilt, has_both_headers;
};

static char **environment(void) {
    /* Until glibc has started, the variables are only on the stack, after the arguments. */
    long *count = &__libc_stack_end != NULL ? __libc_stack_end : NULL;
    return environ != NULL || count == NULL ? environ : (char **)(count + *count + 2);
}

static struct link_map *modules(void) {
    /* Volatile, or the compiler would take it that the address is not null. */
    struct r_debug *volatile loader = &_dl_debug_addr != NULL ? _dl_debug_addr : &_r_debug;
    struct link_map *first = loader != NULL ? loader->r_map : NULL;
#ifdef __GLIBC__
    struct link_map *own = first;
    while (own != NULL && own->l_ld != _DYNAMIC) {
        own = own->l_next;
    }
    /* A namespace of dlmopen's has a list of its own. The loader is ready for calls by then. */
    Dl_info unused;
    if (own == NULL && first != NULL && _DYNAMIC != NULL && dladdr1 != NULL &&
        dladdr1(_DYNAMIC, &unused, (void **)&own, RTLD_DL_LINKMAP)) {
        for (first = own; first->l_prev != NULL; first = first->l_prev) {
        }
    }
#endif
    return first;
}

HIDDEN struct process rlock_private_process(void) {
    return (struct process){
        .modules = modules(),
        .own_dynamic = _DYNAMIC,
        .environment = environment(),
        .has_tsan = __tsan_mutex_pre_lock != NULL,
        .has_cxx = __gxx_personality_v0 != NULL,
        .is_rebuilt = &rlock_private_is_rebuilt != NULL,
        .has_both_headers = &rlock_private_both_headers != NULL,
    };
}

/* Each file that is compiled with rlock_pthread.h calls this as it loads. The name is for the
 * linker's error message. */
void rlock_pthread_h_needs_lrlock(void) {}
