/* librlock_pthread.so: pthread's and C11's names, for a program rebuilt with rlock_pthread.h.
 *
 * librlock.so names this library as its auxiliary filter, so the loader searches it just before
 * librlock.so. In a program that links rlock that is ahead of libc, and the code that was not
 * rebuilt comes here. Any other user of librlock.so keeps libc's locks: its calls pass through. */
#include <stddef.h>

#include "c11.h"
#include "survey.h"
#include "text.h"

/* ThreadSanitizer's wrappers would announce each lock, and then rlock would again. */
void __tsan_mutex_pre_lock(void *, unsigned) __attribute__((weak));

/* The families that go to rlock, and this bit. */
enum { DECIDED = 256 };
static unsigned verdict;

/* Relaxed, like the targets below: every thread finds the same address, of code that is loaded. */
static void *next[CALL_COUNT];

static unsigned decide(void);

/* Each name is one jump. Until the choice is made, its target is a function that makes it. */
#define DEFINE(symbol, ours, family, name, parameters, arguments)                                  \
    static int first_##name parameters;                                                            \
    static int(*target_##name) parameters = first_##name;                                          \
    int symbol parameters {                                                                        \
        return __atomic_load_n(&target_##name, __ATOMIC_RELAXED) arguments;                        \
    }                                                                                              \
    static int first_##name parameters {                                                           \
        int(*other) parameters = beneath(CALL_##name);                                             \
        return has_all(decide(), family) ? ours arguments : other arguments;                       \
    }

static void *beneath(enum call call) {
    decide();
    return __atomic_load_n(&next[call], __ATOMIC_RELAXED);
}

#define DEFINE_PTHREADS(family, name, ...)                                                         \
    DEFINE(pthread_##name, rlock_##name, family, name, __VA_ARGS__)
#define DEFINE_C11S(family, name, ...) DEFINE(name, our_##name, family, name, __VA_ARGS__)
CALLS(DEFINE_PTHREADS)
C11_CALLS(DEFINE_C11S)

static unsigned choose(const struct definers *definers) {
    if (definers->is_behind_libc || definers->has_preload || __tsan_mutex_pre_lock != NULL) {
        return 0;
    }
    struct callers callers = rlock_private_survey_callers();
    /* A wrapper ahead of us may go straight to libc, and one behind would be hidden. */
    unsigned wrapped = with_partners(definers->wrapped_before | definers->wrapped_after);
    unsigned ours = ((EVERY_FAMILY | C11) & ~wrapped) | with_partners(callers.renamed);
    return callers.rebuilt == 0 ? 0 : ours;
}

static unsigned decide(void) {
    /* Acquire and release: `next` is set wherever the verdict is seen. */
    unsigned earlier = __atomic_load_n(&verdict, __ATOMIC_ACQUIRE);
    if (earlier != 0) {
        return earlier;
    }
    struct definers definers = rlock_private_survey_definers();
    for (enum call call = 0; call < CALL_COUNT; call++) {
        __atomic_store_n(&next[call], definers.next[call], __ATOMIC_RELAXED);
    }
    unsigned chosen = choose(&definers) | DECIDED;
    if (!__atomic_compare_exchange_n(&verdict, &earlier, chosen, false, __ATOMIC_ACQ_REL,
                                     __ATOMIC_ACQUIRE)) {
        return earlier;
    }
#define AIM(ours, family, name)                                                                    \
    __atomic_store_n(&target_##name, has_all(chosen, family) ? ours : definers.next[CALL_##name],  \
                     __ATOMIC_RELAXED);
#define AIM_PTHREADS(family, name, parameters, arguments) AIM(rlock_##name, family, name)
#define AIM_C11S(family, name, parameters, arguments) AIM(our_##name, family, name)
    CALLS(AIM_PTHREADS)
    C11_CALLS(AIM_C11S)
    return chosen;
}

/* The survey takes the loader's lock, so it must be over before the program starts threads. */
__attribute__((constructor)) static void at_start(void) {
    decide();
}

/* For librlock.so, whose calls on libc's objects must not come back to it through these names.
 * NULL if `name` passes through. It goes by name, since the caller may be of another release. */
void *rlock_function_beneath(const char *name) {
    for (enum call call = 0; call < CALL_COUNT; call++) {
        if (equal(name, DESCRIPTIONS[call].name) && has_all(decide(), DESCRIPTIONS[call].family)) {
            return beneath(call);
        }
    }
    return NULL;
}
