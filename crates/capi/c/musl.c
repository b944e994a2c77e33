/* What musl lacks, for the objects and attributes that rest on libc. None of it is exported. */
#define _GNU_SOURCE
#include <errno.h>
#include <pthread.h>
#include <sched.h>
#include <stdint.h>

#ifndef __GLIBC__
#pragma GCC visibility push(hidden)

enum { NANOSECONDS = 1000000000, NONRECURSIVE_WRITERS = 2 };

/* musl times these waits on one fixed clock, so a deadline on another is converted once. One that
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
    /* musl keeps the cond's own clock in its fifth word. */
    struct timespec deadline = convert(at, clock, cond->__u.__i[4]);
    return pthread_cond_timedwait(cond, mutex, &deadline);
}

/* musl leaves the attribute's second word unused. */
int pthread_rwlockattr_getkind_np(const pthread_rwlockattr_t *attributes, int *kind) {
    *kind = (int)attributes->__attr[1];
    return 0;
}

int pthread_rwlockattr_setkind_np(pthread_rwlockattr_t *attributes, int kind) {
    if (kind < 0 || kind > NONRECURSIVE_WRITERS) {
        return EINVAL;
    }
    attributes->__attr[1] = (unsigned)kind;
    return 0;
}

/* musl has no adaptive type. It keeps the others in the two low bits, and leaves this one unused. */
enum { TYPE = 3, ADAPTIVE = 3, ADAPTIVE_BIT = 64 };

int pthread_mutexattr_gettype(const pthread_mutexattr_t *attributes, int *type) {
    *type = attributes->__attr & ADAPTIVE_BIT ? ADAPTIVE : (int)(attributes->__attr & TYPE);
    return 0;
}

int pthread_mutexattr_settype(pthread_mutexattr_t *attributes, int type) {
    if (type < 0 || type > ADAPTIVE) {
        return EINVAL;
    }
    attributes->__attr &= ~(unsigned)(TYPE | ADAPTIVE_BIT);
    attributes->__attr |= type == ADAPTIVE ? ADAPTIVE_BIT : (unsigned)type;
    return 0;
}

/* musl declares these two, and has no priority ceilings. */
int pthread_mutexattr_getprioceiling(const pthread_mutexattr_t *attributes, int *ceiling) {
    (void)attributes;
    (void)ceiling;
    return ENOTSUP;
}

int pthread_mutexattr_setprioceiling(pthread_mutexattr_t *attributes, int ceiling) {
    (void)attributes;
    (void)ceiling;
    return ENOTSUP;
}
#endif
