/* Stand-ins for libc's calls that take a clock, which musl and glibc before 2.30 lack. They cannot have
 * libc's names, because the preload library gives those to its entries. */
#ifndef RLOCK_CLOCK_CALLS_H
#define RLOCK_CLOCK_CALLS_H

#include <time.h>

#if !defined(__GLIBC__) || (__GLIBC__ == 2 && __GLIBC_MINOR__ < 30)
#define LACKS_CLOCK_CALLS

#pragma GCC visibility push(hidden)
int rlock_private_libc_mutex_clocklock(void *mutex, clockid_t, const struct timespec *);
int rlock_private_libc_rwlock_clockrdlock(void *lock, clockid_t, const struct timespec *);
int rlock_private_libc_rwlock_clockwrlock(void *lock, clockid_t, const struct timespec *);
int rlock_private_libc_cond_clockwait(void *cond, void *mutex, clockid_t, const struct timespec *);
int rlock_private_libc_sem_clockwait(void *sem, clockid_t, const struct timespec *);
#pragma GCC visibility pop
#endif

#endif
