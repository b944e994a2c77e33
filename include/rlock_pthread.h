/* Moves a C program to rlock with no edit:
 *
 *     cc -include rlock_pthread.h ... -lrlock
 *
 * If the program shares a lock with a library that was not rebuilt, run it with the preload library
 * as well (`rlock run -- PROGRAM`). Otherwise rlock and glibc would both work on that lock's bytes,
 * and corrupt it.
 *
 * This header changes only the symbols that pthread's calls link to. It includes nothing and
 * declares nothing, so the program's own names and feature macros work as before. Types and static
 * initialisers stay libc's, which rlock understands.
 *
 * SPDX-License-Identifier: MIT OR Apache-2.0
 */
#ifndef RLOCK_PTHREAD_H
#define RLOCK_PTHREAD_H

#if defined(__cplusplus)
#error "rlock_pthread.h is for C only: the C++ library has locks compiled in. Use `rlock run`."
#elif defined(__ASSEMBLER__)
/* Build flags often reach assembly files too. */
#elif !defined(__PRAGMA_REDEFINE_EXTNAME)
#error "rlock_pthread.h needs GCC or Clang"
#else

#pragma redefine_extname pthread_mutex_init rlock_mutex_init
#pragma redefine_extname pthread_mutex_destroy rlock_mutex_destroy
#pragma redefine_extname pthread_mutex_lock rlock_mutex_lock
#pragma redefine_extname pthread_mutex_trylock rlock_mutex_trylock
#pragma redefine_extname pthread_mutex_timedlock rlock_mutex_timedlock
#pragma redefine_extname pthread_mutex_clocklock rlock_mutex_clocklock
#pragma redefine_extname pthread_mutex_unlock rlock_mutex_unlock
#pragma redefine_extname pthread_mutex_consistent rlock_mutex_consistent
#pragma redefine_extname pthread_mutex_getprioceiling rlock_mutex_getprioceiling
#pragma redefine_extname pthread_mutex_setprioceiling rlock_mutex_setprioceiling

#pragma redefine_extname pthread_cond_init rlock_cond_init
#pragma redefine_extname pthread_cond_destroy rlock_cond_destroy
#pragma redefine_extname pthread_cond_signal rlock_cond_signal
#pragma redefine_extname pthread_cond_broadcast rlock_cond_broadcast
#pragma redefine_extname pthread_cond_wait rlock_cond_wait
#pragma redefine_extname pthread_cond_timedwait rlock_cond_timedwait
#pragma redefine_extname pthread_cond_clockwait rlock_cond_clockwait

#pragma redefine_extname pthread_rwlock_init rlock_rwlock_init
#pragma redefine_extname pthread_rwlock_destroy rlock_rwlock_destroy
#pragma redefine_extname pthread_rwlock_rdlock rlock_rwlock_rdlock
#pragma redefine_extname pthread_rwlock_tryrdlock rlock_rwlock_tryrdlock
#pragma redefine_extname pthread_rwlock_timedrdlock rlock_rwlock_timedrdlock
#pragma redefine_extname pthread_rwlock_clockrdlock rlock_rwlock_clockrdlock
#pragma redefine_extname pthread_rwlock_wrlock rlock_rwlock_wrlock
#pragma redefine_extname pthread_rwlock_trywrlock rlock_rwlock_trywrlock
#pragma redefine_extname pthread_rwlock_timedwrlock rlock_rwlock_timedwrlock
#pragma redefine_extname pthread_rwlock_clockwrlock rlock_rwlock_clockwrlock
#pragma redefine_extname pthread_rwlock_unlock rlock_rwlock_unlock

#pragma redefine_extname pthread_barrier_init rlock_barrier_init
#pragma redefine_extname pthread_barrier_destroy rlock_barrier_destroy
#pragma redefine_extname pthread_barrier_wait rlock_barrier_wait

#pragma redefine_extname pthread_spin_init rlock_spin_init
#pragma redefine_extname pthread_spin_destroy rlock_spin_destroy
#pragma redefine_extname pthread_spin_lock rlock_spin_lock_compat
#pragma redefine_extname pthread_spin_trylock rlock_spin_trylock_compat
#pragma redefine_extname pthread_spin_unlock rlock_spin_unlock

#pragma redefine_extname pthread_once rlock_once

#pragma redefine_extname pthread_mutexattr_init rlock_mutexattr_init
#pragma redefine_extname pthread_mutexattr_destroy rlock_mutexattr_destroy
#pragma redefine_extname pthread_mutexattr_gettype rlock_mutexattr_gettype
#pragma redefine_extname pthread_mutexattr_settype rlock_mutexattr_settype
#pragma redefine_extname pthread_mutexattr_getpshared rlock_mutexattr_getpshared
#pragma redefine_extname pthread_mutexattr_setpshared rlock_mutexattr_setpshared
#pragma redefine_extname pthread_mutexattr_getrobust rlock_mutexattr_getrobust
#pragma redefine_extname pthread_mutexattr_setrobust rlock_mutexattr_setrobust
#pragma redefine_extname pthread_mutexattr_getprotocol rlock_mutexattr_getprotocol
#pragma redefine_extname pthread_mutexattr_setprotocol rlock_mutexattr_setprotocol
#pragma redefine_extname pthread_mutexattr_getprioceiling rlock_mutexattr_getprioceiling
#pragma redefine_extname pthread_mutexattr_setprioceiling rlock_mutexattr_setprioceiling

#pragma redefine_extname pthread_condattr_init rlock_condattr_init
#pragma redefine_extname pthread_condattr_destroy rlock_condattr_destroy
#pragma redefine_extname pthread_condattr_getclock rlock_condattr_getclock
#pragma redefine_extname pthread_condattr_setclock rlock_condattr_setclock
#pragma redefine_extname pthread_condattr_getpshared rlock_condattr_getpshared
#pragma redefine_extname pthread_condattr_setpshared rlock_condattr_setpshared

#pragma redefine_extname pthread_rwlockattr_init rlock_rwlockattr_init
#pragma redefine_extname pthread_rwlockattr_destroy rlock_rwlockattr_destroy
#pragma redefine_extname pthread_rwlockattr_getkind_np rlock_rwlockattr_getkind_np
#pragma redefine_extname pthread_rwlockattr_setkind_np rlock_rwlockattr_setkind_np
#pragma redefine_extname pthread_rwlockattr_getpshared rlock_rwlockattr_getpshared
#pragma redefine_extname pthread_rwlockattr_setpshared rlock_rwlockattr_setpshared

#pragma redefine_extname pthread_barrierattr_init rlock_barrierattr_init
#pragma redefine_extname pthread_barrierattr_destroy rlock_barrierattr_destroy
#pragma redefine_extname pthread_barrierattr_getpshared rlock_barrierattr_getpshared
#pragma redefine_extname pthread_barrierattr_setpshared rlock_barrierattr_setpshared

#endif
#endif
