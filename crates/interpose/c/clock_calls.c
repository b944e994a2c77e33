/* See clock_calls.h. Each call converts its deadline, and goes on to libc's `timed` call. */
#define _GNU_SOURCE
#include "clock_calls.h"

#include <errno.h>
#include <pthread.h>
#include <stdbool.h>
#include <stdint.h>

#include "call_ids.h"

#ifdef LACKS_CLOCK_CALLS
enum { NANOSECONDS = 1000000000 };

/* The older calls wait on one fixed clock, so a deadline on another is converted once. One that
 * is invalid, or too far off to matter, stays as it is. */
static struct timespec convert(const struct timespec *deadline, clockid_t from, clockid_t to) {
    struct timespec result = *deadline;
    struct timespec now_from;
    struct timespec now_to;
    if (from == to || result.tv_nsec < 0 || result.tv_nsec >= NANOSECONDS || result.tv_sec < 0 ||
        result.tv_sec > INT64_MAX / 2) {
        return result;
    }
    clock_gettime(from, &now_from);
    clock_gettime(to, &now_to);
    long nanoseconds = result.tv_nsec + now_to.tv_nsec - now_from.tv_nsec + NANOSECONDS;
    result.tv_sec += now_to.tv_sec - now_from.tv_sec - 1 + nanoseconds / NANOSECONDS;
    result.tv_nsec = nanoseconds % NANOSECONDS;
    return result;
}

static bool is_valid(clockid_t clock) {
    return clock == CLOCK_REALTIME || clock == CLOCK_MONOTONIC;
}

static int call_by(int (*timed)(void *, ...), void *object, clockid_t clock, const struct timespec *at) {
    if (!is_valid(clock)) {
        return EINVAL;
    }
    struct timespec deadline = convert(at, clock, CLOCK_REALTIME);
    return timed(object, &deadline);
}

int rlock_private_libc_mutex_clocklock(void *mutex, clockid_t clock, const struct timespec *at) {
    return call_by(NEXT(pthread_mutex_timedlock), mutex, clock, at);
}

int rlock_private_libc_rwlock_clockrdlock(void *lock, clockid_t clock, const struct timespec *at) {
    return call_by(NEXT(pthread_rwlock_timedrdlock), lock, clock, at);
}

int rlock_private_libc_rwlock_clockwrlock(void *lock, clockid_t clock, const struct timespec *at) {
    return call_by(NEXT(pthread_rwlock_timedwrlock), lock, clock, at);
}

int rlock_private_libc_cond_clockwait(void *cond, void *mutex, clockid_t clock,
                                      const struct timespec *at) {
    if (!is_valid(clock)) {
        return EINVAL;
    }
#ifdef __GLIBC__
    /* Relaxed: waiters change the word's other bits, and this one is fixed. */
    unsigned flags = __atomic_load_n(&((pthread_cond_t *)cond)->__data.__wrefs, __ATOMIC_RELAXED);
    clockid_t own = flags & 2 ? CLOCK_MONOTONIC : CLOCK_REALTIME;
#else
    clockid_t own = ((pthread_cond_t *)cond)->__u.__i[4];
#endif
    struct timespec deadline = convert(at, clock, own);
    return NEXT(pthread_cond_timedwait)(cond, mutex, &deadline);
}

int rlock_private_libc_sem_clockwait(void *sem, clockid_t clock, const struct timespec *at) {
    if (!is_valid(clock)) {
        errno = EINVAL;
        return -1;
    }
    return call_by(NEXT(sem_timedwait), sem, clock, at);
}
#endif
