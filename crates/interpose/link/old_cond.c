/* The condition variable of programs linked before glibc 2.3.2: a pointer to a real one, made on
 * first use. Left to glibc, the diagnostics would not see its waits release the mutex. */
#include <errno.h>
#include <stdlib.h>

#include "rlock.h"

int rlock_cond_destroy_compat(rlock_cond_t *);
int rlock_cond_signal_compat(rlock_cond_t *);
int rlock_cond_broadcast_compat(rlock_cond_t *);
int rlock_cond_wait_compat(rlock_cond_t *, rlock_mutex_t *);
int rlock_cond_timedwait_compat(rlock_cond_t *, rlock_mutex_t *, const struct timespec *);

#ifdef __x86_64__
#define OLD(name) \
    __asm__(".symver rlock_private_old_cond_" #name ", pthread_cond_" #name "@GLIBC_2.2.5"); \
    int rlock_private_old_cond_##name

/* NULL if there is no memory. */
static rlock_cond_t *real(rlock_cond_t **old) {
    /* Acquire and release: the zeroed object is visible wherever its address is. */
    rlock_cond_t *cond = __atomic_load_n(old, __ATOMIC_ACQUIRE);
    if (cond != NULL) {
        return cond;
    }
    rlock_cond_t *fresh = calloc(1, sizeof *fresh);
    if (__atomic_compare_exchange_n(old, &cond, fresh, false, __ATOMIC_ACQ_REL, __ATOMIC_ACQUIRE)) {
        return fresh;
    }
    free(fresh);
    return cond;
}

OLD(init)(rlock_cond_t **old, const rlock_condattr_t *attributes) {
    int shared = RLOCK_PROCESS_PRIVATE;
    clockid_t clock = CLOCK_REALTIME;
    *old = NULL;
    if (attributes != NULL) {
        rlock_condattr_getpshared(attributes, &shared);
        rlock_condattr_getclock(attributes, &clock);
    }
    return shared == RLOCK_PROCESS_PRIVATE && clock == CLOCK_REALTIME ? 0 : EINVAL;
}

OLD(destroy)(rlock_cond_t **old) {
    int error = *old == NULL ? 0 : rlock_cond_destroy_compat(*old);
    if (error == 0) {
        free(*old);
        *old = NULL;
    }
    return error;
}

OLD(signal)(rlock_cond_t **old) {
    rlock_cond_t *cond = real(old);
    return cond == NULL ? ENOMEM : rlock_cond_signal_compat(cond);
}

OLD(broadcast)(rlock_cond_t **old) {
    rlock_cond_t *cond = real(old);
    return cond == NULL ? ENOMEM : rlock_cond_broadcast_compat(cond);
}

OLD(wait)(rlock_cond_t **old, rlock_mutex_t *mutex) {
    rlock_cond_t *cond = real(old);
    return cond == NULL ? ENOMEM : rlock_cond_wait_compat(cond, mutex);
}

OLD(timedwait)(rlock_cond_t **old, rlock_mutex_t *mutex, const struct timespec *deadline) {
    rlock_cond_t *cond = real(old);
    return cond == NULL ? ENOMEM : rlock_cond_timedwait_compat(cond, mutex, deadline);
}
#endif
