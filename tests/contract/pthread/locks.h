/* Every exclusive lock behind one interface, so that a hazard is written once for them all. */
#ifndef LOCKS_H
#define LOCKS_H

#include "clocks.h"
#include "tasks.h"

/* The last three exist only in rlock.h, so only the renamed build tests them. */
enum kind {
    DEFAULT = 1 << 0,
    NORMAL = 1 << 1,
    ADAPTIVE = 1 << 2,
    RECURSIVE = 1 << 3,
    ERRORCHECK = 1 << 4,
    RWLOCK = 1 << 5,
    WRITER_FIRST_RWLOCK = 1 << 6,
    SPIN = 1 << 7,
    FUTEX_MUTEX = 1 << 8,
    SMALL_SPIN = 1 << 9,
    TICKET = 1 << 10,

    OWNERLESS = DEFAULT | NORMAL | ADAPTIVE,
    OWNED = RECURSIVE | ERRORCHECK,
    MUTEXES = OWNERLESS | OWNED,
    RWLOCKS = RWLOCK | WRITER_FIRST_RWLOCK,
    SLEEPING = MUTEXES | RWLOCKS | FUTEX_MUTEX,
    EVERY_KIND = SLEEPING | SPIN | SMALL_SPIN | TICKET,
};

static const char *const KIND_NAMES[] = {
    "default mutex",        "normal mutex", "adaptive mutex",      "recursive mutex",
    "error-checking mutex", "rwlock",       "writer-first rwlock", "spin lock",
    "futex_mutex_t",        "spin_lock_t",  "ticket_lock_t",
};

struct lock {
    enum kind kind;
    union {
        pthread_mutex_t mutex;
        pthread_rwlock_t rwlock;
        pthread_spinlock_t spin;
#ifdef RENAMED_SOURCE
        futex_mutex_t futex;
        spin_lock_t small_spin;
        ticket_lock_t ticket;
#endif
    };
    long guarded;
};

#ifdef RENAMED_SOURCE
#define AVAILABLE_KINDS EVERY_KIND
#define SMALL_LOCK_CALL(lock, call)                                                                \
    ((lock)->kind == FUTEX_MUTEX  ? futex_mutex_##call(&(lock)->futex)                             \
     : (lock)->kind == SMALL_SPIN ? spin_##call(&(lock)->small_spin)                               \
                                  : ticket_##call(&(lock)->ticket))
#else
#define AVAILABLE_KINDS (MUTEXES | RWLOCKS | SPIN)
#define SMALL_LOCK_CALL(lock, call) ENOSYS
#endif

static inline void init_mutex(pthread_mutex_t *mutex, int type) {
    pthread_mutexattr_t attr;
    OK(pthread_mutexattr_init(&attr));
    OK(pthread_mutexattr_settype(&attr, type));
    OK(pthread_mutex_init(mutex, &attr));
    OK(pthread_mutexattr_destroy(&attr));
}

static inline void init_lock(struct lock *lock, enum kind kind) {
    /* init may assume nothing about the old bytes; the small locks start as zeros. */
    memset(lock, kind < FUTEX_MUTEX ? 0xa5 : 0, sizeof *lock);
    lock->kind = kind;
    lock->guarded = 0;
    if (kind == DEFAULT) {
        OK(pthread_mutex_init(&lock->mutex, NULL));
    } else if (kind & MUTEXES) {
        init_mutex(&lock->mutex, kind == NORMAL      ? PTHREAD_MUTEX_NORMAL
                                 : kind == ADAPTIVE  ? PTHREAD_MUTEX_ADAPTIVE_NP
                                 : kind == RECURSIVE ? PTHREAD_MUTEX_RECURSIVE
                                                     : PTHREAD_MUTEX_ERRORCHECK);
    } else if (kind == RWLOCK) {
        OK(pthread_rwlock_init(&lock->rwlock, NULL));
    } else if (kind == WRITER_FIRST_RWLOCK) {
        pthread_rwlockattr_t attr;
        OK(pthread_rwlockattr_init(&attr));
        OK(pthread_rwlockattr_setkind_np(&attr, PTHREAD_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP));
        OK(pthread_rwlock_init(&lock->rwlock, &attr));
        OK(pthread_rwlockattr_destroy(&attr));
    } else if (kind == SPIN) {
        OK(pthread_spin_init(&lock->spin, PTHREAD_PROCESS_PRIVATE));
    }
}

static inline bool init_next(struct lock *lock, int *remaining) {
    if (*remaining == 0) {
        return false;
    }
    int index = __builtin_ctz(*remaining);
    *remaining &= *remaining - 1;
    subject = KIND_NAMES[index];
    init_lock(lock, 1 << index);
    return true;
}

/* Runs the block that follows with `lock` set up as each of `kinds` in turn. */
#define FOR_EACH(lock, kinds) for (int left_ = AVAILABLE_KINDS & (kinds); init_next(lock, &left_);)

/* These take `void *` so that each can be the body of a task. */

static inline int acquire(void *argument) {
    struct lock *lock = argument;
    return CALL(lock->kind & MUTEXES   ? pthread_mutex_lock(&lock->mutex)
                : lock->kind & RWLOCKS ? pthread_rwlock_wrlock(&lock->rwlock)
                : lock->kind == SPIN   ? pthread_spin_lock(&lock->spin)
                                       : SMALL_LOCK_CALL(lock, lock));
}

static inline int try_acquire(void *argument) {
    struct lock *lock = argument;
    return CALL(lock->kind & MUTEXES   ? pthread_mutex_trylock(&lock->mutex)
                : lock->kind & RWLOCKS ? pthread_rwlock_trywrlock(&lock->rwlock)
                : lock->kind == SPIN   ? pthread_spin_trylock(&lock->spin)
                                       : SMALL_LOCK_CALL(lock, trylock));
}

static inline int release(void *argument) {
    struct lock *lock = argument;
    return CALL(lock->kind & MUTEXES   ? pthread_mutex_unlock(&lock->mutex)
                : lock->kind & RWLOCKS ? pthread_rwlock_unlock(&lock->rwlock)
                : lock->kind == SPIN   ? pthread_spin_unlock(&lock->spin)
                                       : SMALL_LOCK_CALL(lock, unlock));
}

static inline int destroy(struct lock *lock) {
    return lock->kind & MUTEXES   ? pthread_mutex_destroy(&lock->mutex)
           : lock->kind & RWLOCKS ? pthread_rwlock_destroy(&lock->rwlock)
           : lock->kind == SPIN   ? pthread_spin_destroy(&lock->spin)
                                  : 0;
}

/* In place of a clock: use the `timed` call, not the `clock` call. */
#define TIMED_CALL INT_MIN

static inline clockid_t clock_of(clockid_t clock) {
    return clock == TIMED_CALL ? CLOCK_REALTIME : clock;
}

static inline int acquire_by(struct lock *lock, clockid_t clock, const struct timespec *deadline) {
#ifdef RENAMED_SOURCE
    if (lock->kind == FUTEX_MUTEX) {
        return CALL(clock == TIMED_CALL ? futex_mutex_timedlock(&lock->futex, deadline)
                                        : futex_mutex_clocklock(&lock->futex, clock, deadline));
    }
#endif
    if (lock->kind & RWLOCKS) {
        return CALL(clock == TIMED_CALL
                        ? pthread_rwlock_timedwrlock(&lock->rwlock, deadline)
                        : pthread_rwlock_clockwrlock(&lock->rwlock, clock, deadline));
    }
    return CALL(clock == TIMED_CALL ? pthread_mutex_timedlock(&lock->mutex, deadline)
                                    : pthread_mutex_clocklock(&lock->mutex, clock, deadline));
}

static inline int read_by(struct lock *lock, clockid_t clock, const struct timespec *deadline) {
    return CALL(clock == TIMED_CALL ? pthread_rwlock_timedrdlock(&lock->rwlock, deadline)
                                    : pthread_rwlock_clockrdlock(&lock->rwlock, clock, deadline));
}

static inline int wait_by(pthread_cond_t *cond, pthread_mutex_t *mutex, clockid_t clock,
                          const struct timespec *deadline) {
    return CALL(clock == TIMED_CALL ? pthread_cond_timedwait(cond, mutex, deadline)
                                    : pthread_cond_clockwait(cond, mutex, clock, deadline));
}

#ifdef RENAMED_SOURCE
/* In a mutex's `requests`, this bit turns combining on. Each other bit marks a posted request. */
#define COMBINING (UINT32_C(1) << 31)

/* Turns combining on until the next call ends. Contention would need more cores than a test has. */
static inline void start_combining(rlock_mutex_t *mutex) {
    __atomic_fetch_or(&mutex->private_requests, COMBINING, __ATOMIC_RELAXED);
}
#endif

/* A visit takes the lock and gives it back. */

static inline int visit(void *lock) {
    OK(acquire(lock));
    ((struct lock *)lock)->guarded++;
    return release(lock);
}

static inline int try_visit(void *lock) {
    int result = try_acquire(lock);
    return result == 0 ? release(lock) : result;
}

static inline int visit_within_a_millisecond(void *lock) {
    struct timespec deadline = after(CLOCK_MONOTONIC, MILLISECOND);
    int result = acquire_by(lock, CLOCK_MONOTONIC, &deadline);
    return result == 0 ? release(lock) : result;
}

static inline int visit_to_read(void *lock) {
    OK(pthread_rwlock_rdlock(&((struct lock *)lock)->rwlock));
    return release(lock);
}

static inline int try_visit_to_read(void *lock) {
    int result = CALL(pthread_rwlock_tryrdlock(&((struct lock *)lock)->rwlock));
    return result == 0 ? release(lock) : result;
}

/* An increment with a gap in it, so that a second thread inside the lock loses a count. */
static inline void increment_slowly(volatile long *count) {
    long seen = *count;
    for (volatile int i = 0; i < 8; i++) {
    }
    *count = seen + 1;
}

struct crowd {
    struct lock *lock;
    int rounds;
};

static inline int count_under_lock(void *argument) {
    struct crowd *crowd = argument;
    for (int i = 0; i < crowd->rounds; i++) {
        OK(acquire(crowd->lock));
        increment_slowly(&crowd->lock->guarded);
        OK(release(crowd->lock));
    }
    return 0;
}

/* Checks that the lock is free, and excludes and wakes threads that meet on it. */
static inline void contend(struct lock *lock, int threads, int rounds) {
    struct task tasks[threads];
    struct crowd crowd = {lock, rounds};
    OK(acquire(lock));
    lock->guarded = 0;
    start_all(tasks, threads, count_under_lock, &crowd);
    AWAIT(tasks[threads - 1].tid != 0);
    OK(release(lock));
    join_all(tasks, threads);
    CHECK(lock->guarded == (long)threads * rounds);
    OK(try_visit(lock));
}

#endif
