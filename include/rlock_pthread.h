/* Moves a C program to rlock with no edit:
 *
 *     cc -include rlock_pthread.h ... -lrlock
 *
 * Code in the process that was not rebuilt, such as C++ or a library, moves to rlock with it. Where
 * that cannot be done, as when only a library was rebuilt, the rebuilt calls go to libc instead, so
 * that rlock and libc never both work on one lock. docs/guide/migration.md has the rules and their
 * limits.
 *
 * This header changes only the symbols that pthread's calls link to. It includes nothing and its
 * few names start with rlock_, so the program's own names and feature macros work as before. Types
 * and static initialisers stay libc's, which rlock understands.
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

/* The program's warning options are not for the code below. */
#pragma GCC system_header

#pragma redefine_extname pthread_mutex_init rlock_mutex_init_compat
#pragma redefine_extname pthread_mutex_destroy rlock_mutex_destroy_compat
#pragma redefine_extname pthread_mutex_lock rlock_mutex_lock_compat
#pragma redefine_extname pthread_mutex_trylock rlock_mutex_trylock_compat
#pragma redefine_extname pthread_mutex_timedlock rlock_mutex_timedlock_compat
#pragma redefine_extname pthread_mutex_clocklock rlock_mutex_clocklock_compat
#pragma redefine_extname pthread_mutex_unlock rlock_mutex_unlock_compat
#pragma redefine_extname pthread_mutex_consistent rlock_mutex_consistent_compat
#pragma redefine_extname pthread_mutex_getprioceiling rlock_mutex_getprioceiling_compat
#pragma redefine_extname pthread_mutex_setprioceiling rlock_mutex_setprioceiling_compat

#pragma redefine_extname pthread_cond_init rlock_cond_init_compat
#pragma redefine_extname pthread_cond_destroy rlock_cond_destroy_compat
#pragma redefine_extname pthread_cond_signal rlock_cond_signal_compat
#pragma redefine_extname pthread_cond_broadcast rlock_cond_broadcast_compat
#pragma redefine_extname pthread_cond_wait rlock_cond_wait_compat
#pragma redefine_extname pthread_cond_timedwait rlock_cond_timedwait_compat
#pragma redefine_extname pthread_cond_clockwait rlock_cond_clockwait_compat

#pragma redefine_extname pthread_rwlock_init rlock_rwlock_init_compat
#pragma redefine_extname pthread_rwlock_destroy rlock_rwlock_destroy_compat
#pragma redefine_extname pthread_rwlock_rdlock rlock_rwlock_rdlock_compat
#pragma redefine_extname pthread_rwlock_tryrdlock rlock_rwlock_tryrdlock_compat
#pragma redefine_extname pthread_rwlock_timedrdlock rlock_rwlock_timedrdlock_compat
#pragma redefine_extname pthread_rwlock_clockrdlock rlock_rwlock_clockrdlock_compat
#pragma redefine_extname pthread_rwlock_wrlock rlock_rwlock_wrlock_compat
#pragma redefine_extname pthread_rwlock_trywrlock rlock_rwlock_trywrlock_compat
#pragma redefine_extname pthread_rwlock_timedwrlock rlock_rwlock_timedwrlock_compat
#pragma redefine_extname pthread_rwlock_clockwrlock rlock_rwlock_clockwrlock_compat
#pragma redefine_extname pthread_rwlock_unlock rlock_rwlock_unlock_compat

#pragma redefine_extname pthread_barrier_init rlock_barrier_init_compat
#pragma redefine_extname pthread_barrier_destroy rlock_barrier_destroy_compat
#pragma redefine_extname pthread_barrier_wait rlock_barrier_wait_compat

#pragma redefine_extname pthread_spin_init rlock_spin_init
#pragma redefine_extname pthread_spin_destroy rlock_spin_destroy
#pragma redefine_extname pthread_spin_lock rlock_spin_lock_compat
#pragma redefine_extname pthread_spin_trylock rlock_spin_trylock_compat
#pragma redefine_extname pthread_spin_unlock rlock_spin_unlock

#pragma redefine_extname pthread_once rlock_once_compat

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

/* Some code refers to pthread's calls weakly, and does not lock if they are absent. A linker drops
 * a library that has only weak references, so mention rlock strongly, in a way that is no error
 * where a file uses no lock and is linked without -lrlock. An undefined symbol that nothing uses
 * does that in a program. A shared library would pass it on to its users, so there it is a common
 * symbol. */
#if defined(__PIC__) && !defined(__PIE__)
extern char rlock_rebuild_anchor;
__attribute__((__common__, __used__, __visibility__("default"))) char rlock_rebuild_anchor;
#else
__asm__(".globl rlock_mutex_init");
#endif

/* If the library is missing all the same, refuse to start. Without it or any header, this has only
 * the kernel, and the names in the dynamic section's string table. */
#if defined(__LP64__) && (defined(__x86_64__) || defined(__aarch64__))
#define RLOCK_PRIVATE_WEAK(scope) __attribute__((__weak__, __visibility__(scope)))
extern const char rlock_rebuild_present RLOCK_PRIVATE_WEAK("default");
extern const unsigned long rlock_private_dynamic[] __asm__("_DYNAMIC") RLOCK_PRIVATE_WEAK("hidden");
extern const char rlock_private_base[] __asm__("__ehdr_start") RLOCK_PRIVATE_WEAK("hidden");
/* One for all the files of a program or library. */
extern char rlock_private_is_checked RLOCK_PRIVATE_WEAK("hidden");
char rlock_private_is_checked = 0;

/* Writes to standard error, and exits with the loader's status for a missing library. */
static void rlock_private_refuse(void) {
    static const char text[] = "rlock: code built with rlock_pthread.h would run without its "
                               "locks: librlock is not loaded. "
                               "Link with -Wl,--no-as-needed -lrlock\n";
#ifdef __x86_64__
    __asm__ __volatile__("syscall; {movl $231, %%eax; movl $127, %%edi|mov eax, 231; mov edi, 127};"
                         "syscall"
                         :
                         : "a"(1L), "D"(2L), "S"(text), "d"(sizeof text - 1)
                         : "memory");
#else
    __asm__ __volatile__("mov x0, 2; mov x1, %0; mov x2, %1; mov x8, 64; svc 0;"
                         "mov x0, 127; mov x8, 94; svc 0"
                         :
                         : "r"(text), "r"(sizeof text - 1)
                         : "x0", "x1", "x2", "x8", "memory");
#endif
    __builtin_trap();
}

/* Whether a name starts with "rlock_" and ends in "_compat". */
static int rlock_private_is_entry(const char *name, unsigned long length) {
    unsigned long i = 0;
    while (length > 13 && i < 13 && name[i < 6 ? i : length - 13 + i] == "rlock__compat"[i]) {
        i++;
    }
    return i == 13;
}

__attribute__((__constructor__(101))) static void rlock_private_check(void) {
    /* Volatile, or the compiler would take it that these addresses are not null. */
    const void *volatile present = &rlock_rebuild_present;
    const unsigned long *volatile entry = rlock_private_dynamic;
    unsigned long base = (unsigned long)rlock_private_base, table = 0, size = 0, start = 0, end;
    if (present || !entry || rlock_private_is_checked) {
        return;
    }
    rlock_private_is_checked = 1;
    /* Tags 5 and 10 are DT_STRTAB and DT_STRSZ. glibc has added the base, and musl has not. */
    for (; entry[0] != 0; entry = entry + 2) {
        table = entry[0] == 5 ? entry[1] + (entry[1] < base ? base : 0) : table;
        size = entry[0] == 10 ? entry[1] : size;
    }
    for (end = 0; end < size; end++) {
        if (((const char *)table)[end] == 0) {
            if (rlock_private_is_entry((const char *)table + start, end - start)) {
                rlock_private_refuse();
            }
            start = end + 1;
        }
    }
}
#undef RLOCK_PRIVATE_WEAK
#endif

#endif
#endif
