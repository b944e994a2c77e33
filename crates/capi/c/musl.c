/* What musl lacks, for the objects and attributes that rest on libc. None of it is exported. */
#define _GNU_SOURCE
#include <errno.h>
#include <pthread.h>
#include <sched.h>
#include <stdint.h>

#ifndef __GLIBC__
#pragma GCC visibility push(hidden)

enum { NONRECURSIVE_WRITERS = 2 };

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
