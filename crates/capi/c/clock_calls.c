/* The calls that take a clock, for musl and for glibc before 2.30, which lack them. They serve the
 * objects that are libc's, and are not exported. */
#define _GNU_SOURCE
#include <errno.h>
#include <pthread.h>
#include <stdint.h>

#if !defined(__GLIBC__) || (__GLIBC__ == 2 && __GLIBC_MINOR__ < 30)
#pragma GCC visibility push(hidden)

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

int pthread_mutex_clocklock(pthread_mutex_t *mutex, clockid_t clock, const struct timespec *at) {
    struct timespec deadline = convert(at, clock, CLOCK_REALTIME);
    return pthread_mutex_timedlock(mutex, &deadline);
}

int pthread_rwlock_clockrdlock(pthread_rwlock_t *lock, clockid_t clock, const struct timespec *at) {
    struct timespec deadline = convert(at, clock, CLOCK_REALTIME);
    return pthread_rwlock_timedrdlock(lock, &deadline);
}

int pthread_rwlock_clockwrlock(pthread_rwlock_t *lock, clockid_t clock, const struct timespec *at) {
    struct timespec deadline = convert(at, clock, CLOCK_REALTIME);
    return pthread_rwlock_timedwrlock(lock, &deadline);
}

int pthread_cond_clockwait(pthread_cond_t *cond, pthread_mutex_t *mutex, clockid_t clock,
                           const struct timespec *at) {
    if (clock != CLOCK_REALTIME && clock != CLOCK_MONOTONIC) {
        return EINVAL;
    }
#ifdef __GLIBC__
    clockid_t own = cond->__data.__wrefs & 2 ? CLOCK_MONOTONIC : CLOCK_REALTIME;
#else
    clockid_t own = cond->__u.__i[4];
#endif
    struct timespec deadline = convert(at, clock, own);
    return pthread_cond_timedwait(cond, mutex, &deadline);
}
#endif
