/* Sends the calls that were written with pthread's names to rlock, or else on to libc.
 *
 * rlock and libc must never both work on one object. So each family is rlock's only if that holds
 * for all the code that could share its objects. The choice is made once: by the first call, or
 * else as the library loads. docs/guide/migration.md has the rules as a table. */
#include <stddef.h>

#include "route.h"
#include "survey.h"

#define HIDDEN __attribute__((visibility("hidden")))

/* The families that are rlock's, and these bits. */
enum { CLAIMS_CONDS = 256, HAS_PRELOAD = 512, DECIDED = 1024 };
unsigned rlock_private_verdict;

#define DEFINE_BENEATH(family, name, parameters, arguments)                                        \
    static int first_##name parameters;                                                            \
    HIDDEN int(*rlock_private_##name) parameters = first_##name;                                   \
    static int first_##name parameters {                                                           \
        rlock_private_decide();                                                                    \
        return BENEATH(name) arguments;                                                            \
    }
#define DEFINE_PTHREADS(family, name, ...) DEFINE_BENEATH(family, pthread_##name, __VA_ARGS__)
CALLS(DEFINE_PTHREADS)
C11_CALLS(DEFINE_BENEATH)
SEM_CALLS(DEFINE_BENEATH)

#ifdef RLOCK_INTERPOSED
/* The preload library is ahead of everyone, and yields only to a wrapper that it would hide. */
static unsigned choose(struct definers *definers) {
    unsigned left = definers->wrapped_after;
    if (left & ~COND) {
        /* Calls by rlock's own names cannot follow, and may be on the same objects. */
        left &= ~with_partners(rlock_private_survey_callers().renamed) | COND;
    }
    /* Our cond calls pass libc's conds on, and lend them a mutex. So a wrapper of conds alone, such
     * as libfaketime, costs us no mutex. */
    unsigned ours = EVERY_FAMILY & ~(left & MUTEX ? left | COND : left & ~COND);
    ours |= C11 & ~definers->wrapped_after;
    /* Semaphores yield to any other definer. ThreadSanitizer runs a signal handler at once only in
     * a wait that it wraps itself, and a program may be waiting for its handler's post. */
    ours |= SEM & ~(definers->wrapped_before | definers->wrapped_after | definers->sanitized);
    return left & (MUTEX | COND) ? ours : ours | CLAIMS_CONDS;
}
#else
#define DECLARE(family, name, parameters, arguments) int pthread_##name parameters;
CALLS(DECLARE)

/* In librlock_pthread.so: libc's function, if that library has given this name to rlock. */
void *rlock_function_beneath(const char *name) __attribute__((weak));

/* Also changes `definers->next` to the functions beneath a linked copy. */
static unsigned choose(struct definers *definers) {
#define LINK(family, name, parameters, arguments) pthread_##name,
    /* Volatile, so that these stay imports of data, which the survey tells from a program's. */
    static void *volatile linked[] = {CALLS(LINK)};
    unsigned ours = 0;
    for (enum call call = 0; call < sizeof linked / sizeof *linked; call++) {
        const char *name = DESCRIPTIONS[call].name;
        void *libcs = rlock_function_beneath != NULL ? rlock_function_beneath(name) : NULL;
        definers->next[call] = libcs != NULL ? libcs : linked[call];
        ours |= libcs != NULL ? DESCRIPTIONS[call].family : 0;
    }
    if (ours != EVERY_FAMILY && !definers->has_preload) {
        struct callers callers = rlock_private_survey_callers();
        unsigned shared = callers.untouched | definers->wrapped_before | definers->wrapped_after;
        ours |= (EVERY_FAMILY & ~with_partners(shared)) | with_partners(callers.renamed);
    }
    return ours | CLAIMS_CONDS;
}
#endif

HIDDEN void rlock_private_adopt(bool mutexes, bool rwlocks, bool has_preload);

__attribute__((cold, noinline)) unsigned rlock_private_decide(void) {
    /* Acquire and release: the pointers are set wherever the verdict is seen. */
    unsigned earlier = __atomic_load_n(&rlock_private_verdict, __ATOMIC_ACQUIRE);
    if (earlier != 0) {
        return earlier;
    }
    struct definers definers = rlock_private_survey_definers();
    unsigned chosen = choose(&definers) | (definers.has_preload ? HAS_PRELOAD : 0) | DECIDED;
#define SET_BENEATH(family, name, parameters, arguments)                                           \
    __atomic_store_n(&rlock_private_##name, definers.next[CALL_##name], __ATOMIC_RELAXED);
#define SET_PTHREADS(family, name, parameters, arguments)                                          \
    __atomic_store_n(&rlock_private_pthread_##name, definers.next[CALL_##name], __ATOMIC_RELAXED);
    CALLS(SET_PTHREADS)
    C11_CALLS(SET_BENEATH)
    SEM_CALLS(SET_BENEATH)
    bool is_first = __atomic_compare_exchange_n(&rlock_private_verdict, &earlier, chosen, false,
                                                __ATOMIC_ACQ_REL, __ATOMIC_ACQUIRE);
    return is_first ? chosen : earlier;
}

/* The survey takes the loader's lock, so it must be over before the program starts threads. */
__attribute__((constructor)) static void at_start(void) {
    unsigned ours = rlock_private_decide();
    rlock_private_adopt(ours & MUTEX, ours & RWLOCK, ours & HAS_PRELOAD);
}

HIDDEN bool rlock_private_claims_conds(void) {
    return rlock_private_decide() & CLAIMS_CONDS;
}

/* Every call here is a tail call, so the profiler still finds the program's return address. */
#define DEFINE_ROUTE(family, name, parameters, arguments)                                          \
    int rlock_##name parameters;                                                                   \
    HIDDEN __attribute__((noinline)) int rlock_private_route_##name parameters {                   \
        return rlock_private_decide() & family ? rlock_##name arguments                            \
                                               : BENEATH(pthread_##name) arguments;                \
    }
CALLS(DEFINE_ROUTE)

/* Relaxed: a family that is rlock's needs nothing else that the choice wrote. */
#define DEFINE_ENTRY(family, name, parameters, arguments)                                          \
    int rlock_##name##_compat parameters {                                                         \
        unsigned verdict = __atomic_load_n(&rlock_private_verdict, __ATOMIC_RELAXED);              \
        return __builtin_expect(verdict & family, family)                                          \
                   ? rlock_##name arguments                                                        \
                   : rlock_private_route_##name arguments;                                         \
    }
OTHER_CALLS(DEFINE_ENTRY)

/* For rlock_pthread.h. Its mention of the anchor makes the linker keep this library. The other
 * symbol tells it at run time that the library is there. */
__asm__(".globl rlock_rebuild_anchor\n"
        ".type rlock_rebuild_anchor, %object\n"
        ".size rlock_rebuild_anchor, 1\n"
        ".set rlock_rebuild_anchor, 1");
__attribute__((weak)) const char rlock_rebuild_present = 1;
