/* Static initialisers. */
#define RLOCK_FUTEX_MUTEX_INITIALIZER {0, 0, 0, 0}
#define RLOCK_PRIVATE_MUTEX_OF(kind) {RLOCK_FUTEX_MUTEX_INITIALIZER, 0, 0, kind, 0, {0}}
#define RLOCK_MUTEX_INITIALIZER RLOCK_PRIVATE_MUTEX_OF(RLOCK_MUTEX_NORMAL)
#define RLOCK_RECURSIVE_MUTEX_INITIALIZER_NP RLOCK_PRIVATE_MUTEX_OF(RLOCK_MUTEX_RECURSIVE)
#define RLOCK_ERRORCHECK_MUTEX_INITIALIZER_NP RLOCK_PRIVATE_MUTEX_OF(RLOCK_MUTEX_ERRORCHECK)
#define RLOCK_ADAPTIVE_MUTEX_INITIALIZER_NP RLOCK_PRIVATE_MUTEX_OF(RLOCK_MUTEX_ADAPTIVE_NP)
#define RLOCK_COND_INITIALIZER {{0}}
#define RLOCK_RWLOCK_INITIALIZER {{0}, RLOCK_RWLOCK_DEFAULT_NP}
#define RLOCK_RWLOCK_WRITER_NONRECURSIVE_INITIALIZER_NP \
    {{0}, RLOCK_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP}
#define RLOCK_ONCE_INIT 0
#define RLOCK_SPIN_LOCK_INITIALIZER RLOCK_PRIVATE_SPIN_FREE
#define RLOCK_SMALL_SPIN_INITIALIZER {0}
#define RLOCK_TICKET_LOCK_INITIALIZER {0, 0, 0}

/* Other names that glibc has for the same things. */
#define RLOCK_MUTEX_DEFAULT RLOCK_MUTEX_NORMAL
#define RLOCK_MUTEX_TIMED_NP RLOCK_MUTEX_NORMAL
#define RLOCK_MUTEX_FAST_NP RLOCK_MUTEX_NORMAL
#define RLOCK_MUTEX_RECURSIVE_NP RLOCK_MUTEX_RECURSIVE
#define RLOCK_MUTEX_ERRORCHECK_NP RLOCK_MUTEX_ERRORCHECK
#define RLOCK_MUTEX_STALLED_NP RLOCK_MUTEX_STALLED
#define RLOCK_MUTEX_ROBUST_NP RLOCK_MUTEX_ROBUST
#define RLOCK_RWLOCK_DEFAULT_NP RLOCK_RWLOCK_PREFER_READER_NP
#define rlock_mutex_consistent_np rlock_mutex_consistent
#define rlock_mutexattr_getrobust_np rlock_mutexattr_getrobust
#define rlock_mutexattr_setrobust_np rlock_mutexattr_setrobust

/* The uncontended path, inline. It mirrors crates/core/src/mutex, and leaves every other state to
 * the library. Write (rlock_mutex_lock)(mutex), or take its address, for the exported function. */
#define RLOCK_PRIVATE_HELD 1
#define RLOCK_PRIVATE_CONTENDED 2
#define RLOCK_PRIVATE_OPEN 1
#define RLOCK_PRIVATE_RESERVED 4

#ifdef __cplusplus
extern "C" {
#endif
/* Where libc keeps a thread's id, counted from the thread pointer; 0 if that is not known. */
extern long rlock_thread_id_offset;
/* 0, or else the highest address: a tool needs every call on a spin lock. Set as the library loads. */
extern uintptr_t rlock_spin_limit;
#ifdef __cplusplus
}
#endif

static inline uint32_t rlock_private_thread_id(long offset) {
#ifdef __x86_64__
    uint32_t id;
    __asm__ __volatile__("{movl %%fs:(%q1), %0|mov %0, fs:[%q1]}" : "=r"(id) : "r"(offset));
    return id;
#else
    const char *thread;
    __asm__ __volatile__("mrs %0, tpidr_el0" : "=r"(thread));
    return *(const volatile uint32_t *)(const void *)(thread + offset);
#endif
}

/* Fetches the cache line for writing. A load and then an exchange would fetch it twice. */
static inline bool rlock_private_fetch(const void *mutex) {
#ifdef __x86_64__
    __asm__ __volatile__("{prefetchw (%q0)|prefetchw [%q0]}" : : "r"(mutex));
#else
    __builtin_prefetch(mutex, 1);
#endif
    return mutex;
}

/* Relaxed: a hint. */
static inline int rlock_private_flags(const rlock_futex_mutex_t *mutex) {
    return __atomic_load_n(&mutex->private_flags, __ATOMIC_RELAXED);
}

static inline bool rlock_private_take(rlock_futex_mutex_t *mutex) {
    uint32_t *word = &mutex->private_word, expected = 0;
    uint16_t *uses = &mutex->private_uses;
    int flags = rlock_private_flags(mutex) & (RLOCK_PRIVATE_OPEN | RLOCK_PRIVATE_RESERVED);
    if (__builtin_expect(flags != RLOCK_PRIVATE_OPEN, 0)) {
        return false;
    }
    /* Relaxed: there is no other thread, and starting one synchronises. */
    if (rlock_private_is_alone() && __atomic_load_n(word, __ATOMIC_RELAXED) == expected) {
        __atomic_store_n(word, RLOCK_PRIVATE_HELD, __ATOMIC_RELAXED);
        __atomic_signal_fence(__ATOMIC_ACQUIRE);
        return true;
    }
    /* Acquire: sees the last critical section. */
    if (!__atomic_compare_exchange_n(word, &expected, RLOCK_PRIVATE_HELD, false, __ATOMIC_ACQUIRE,
                                     __ATOMIC_RELAXED)) {
        return false;
    }
    /* Relaxed: a hint. */
    __atomic_store_n(uses, (uint16_t)(__atomic_load_n(uses, __ATOMIC_RELAXED) + 1),
                     __ATOMIC_RELAXED);
    return true;
}

static inline int rlock_private_release(rlock_futex_mutex_t *mutex) {
    uint32_t *word = &mutex->private_word;
    bool wakes;
    /* Relaxed: there is no other thread. */
    if (rlock_private_is_alone() && __atomic_load_n(word, __ATOMIC_RELAXED) == RLOCK_PRIVATE_HELD) {
        /* Release: keeps the section before it, for a signal handler's sake. */
        __atomic_store_n(word, 0, __ATOMIC_RELEASE);
        return 0;
    }
    /* Release: publishes the critical section. */
    wakes = __atomic_exchange_n(word, 0, __ATOMIC_RELEASE) == RLOCK_PRIVATE_CONTENDED;
    return __builtin_expect(wakes, 0) ? rlock_mutex_unlock_slow(mutex) : 0;
}

/* Inlined even at -O0: the diagnostics know a holder by the address that its lock call returns to. */
#define RLOCK_PRIVATE_IN_CALLER static inline __attribute__((__always_inline__))

RLOCK_PRIVATE_IN_CALLER int rlock_private_futex_mutex_lock(rlock_futex_mutex_t *mutex) {
    bool done = rlock_private_fetch(mutex) && rlock_private_take(mutex);
    return __builtin_expect(done, 1) ? 0 : rlock_futex_mutex_lock_slow(mutex);
}

static inline int rlock_private_futex_mutex_unlock(rlock_futex_mutex_t *mutex) {
    bool is_open = rlock_private_fetch(mutex) && rlock_private_flags(mutex) & RLOCK_PRIVATE_OPEN;
    return __builtin_expect(is_open, 1) ? rlock_private_release(mutex)
                                        : rlock_futex_mutex_unlock(mutex);
}

static inline bool rlock_private_is_plain(const rlock_mutex_t *mutex) {
    return rlock_private_fetch(mutex) &&
           (__builtin_expect(mutex->private_kind == RLOCK_MUTEX_NORMAL, 1) ||
            mutex->private_kind == RLOCK_MUTEX_ADAPTIVE_NP);
}

/* Writes glibc's __owner and __nusers. Relaxed: only the holder writes them. */
static inline void rlock_private_set_owner(rlock_mutex_t *mutex, uint32_t owner, uint32_t users) {
    users += __atomic_load_n(&mutex->private_users, __ATOMIC_RELAXED);
    __atomic_store_n(&mutex->private_owner, owner, __ATOMIC_RELAXED);
    __atomic_store_n(&mutex->private_users, users, __ATOMIC_RELAXED);
}

static inline bool rlock_private_own(rlock_mutex_t *mutex) {
    /* Relaxed: written as the library loads. */
    long offset = __atomic_load_n(&rlock_thread_id_offset, __ATOMIC_RELAXED);
    if (__builtin_expect(offset == 0 || !rlock_private_take(&mutex->private_lock), 0)) {
        return false;
    }
    rlock_private_set_owner(mutex, rlock_private_thread_id(offset), 1);
    return true;
}

RLOCK_PRIVATE_IN_CALLER int rlock_private_mutex_lock(rlock_mutex_t *mutex) {
    /* No code: a note for `rlock status`, which cannot otherwise see calls in a static link. */
    __asm__(".ident \"calls rlock_mutex_lock\"");
    bool done = rlock_private_is_plain(mutex) && rlock_private_own(mutex);
    return __builtin_expect(done, 1) ? 0 : rlock_mutex_lock_slow(mutex);
}

static inline int rlock_private_mutex_unlock(rlock_mutex_t *mutex) {
    if (__builtin_expect(!rlock_private_is_plain(mutex), 0)) {
        return rlock_mutex_unlock(mutex);
    }
    rlock_private_set_owner(mutex, 0, ~0u);
    return rlock_private_release(&mutex->private_lock);
}

RLOCK_PRIVATE_IN_CALLER int
rlock_private_mutex_call_inline(rlock_mutex_t *mutex, void (*function)(void *), void *argument) {
    /* Relaxed: a hint. It is other than 0 while the mutex's calls are combined. */
    bool is_held = function && mutex &&
                   __atomic_load_n(&mutex->private_requests, __ATOMIC_RELAXED) == 0 &&
                   rlock_private_is_plain(mutex) && rlock_private_own(mutex);
    if (__builtin_expect(!is_held, 0)) {
        return rlock_mutex_call(mutex, function, argument);
    }
    function(argument);
    return rlock_private_mutex_unlock(mutex);
}

/* The same for the spin locks. The twin's two values are libc's. */
#if defined(__x86_64__) && defined(__GLIBC__)
#define RLOCK_PRIVATE_SPIN_FREE 1
#define RLOCK_PRIVATE_SPIN_HELD (-1)
#else
#define RLOCK_PRIVATE_SPIN_FREE 0
#define RLOCK_PRIVATE_SPIN_HELD 16
#endif

/* One comparison catches both NULL and a tool. */
#define RLOCK_PRIVATE_SPINS_INLINE(lock) __builtin_expect((uintptr_t)(lock) > rlock_spin_limit, 1)

RLOCK_PRIVATE_INLINE int rlock_private_spin_lock(rlock_spinlock_t *lock) {
    /* Acquire: sees the last critical section. */
    bool done = RLOCK_PRIVATE_SPINS_INLINE(lock) &&
                __atomic_exchange_n(lock, RLOCK_PRIVATE_SPIN_HELD, __ATOMIC_ACQUIRE) ==
                    RLOCK_PRIVATE_SPIN_FREE;
    return __builtin_expect(done, 1) ? 0 : rlock_spin_lock(lock);
}

RLOCK_PRIVATE_INLINE int rlock_private_spin_unlock(rlock_spinlock_t *lock) {
    if (!RLOCK_PRIVATE_SPINS_INLINE(lock)) {
        return rlock_spin_unlock(lock);
    }
    /* Release: publishes the critical section. */
    __atomic_store_n(lock, RLOCK_PRIVATE_SPIN_FREE, __ATOMIC_RELEASE);
    return 0;
}

RLOCK_PRIVATE_INLINE int rlock_private_small_spin_lock(rlock_small_spin_t *lock) {
    /* 0 is free, and so is 1, which the diagnostics store. Acquire: sees the last critical section. */
    bool done = RLOCK_PRIVATE_SPINS_INLINE(lock) &&
                (unsigned)__atomic_exchange_n(&lock->private_word, RLOCK_PRIVATE_SPIN_HELD,
                                              __ATOMIC_ACQUIRE) <= 1;
    return __builtin_expect(done, 1) ? 0 : rlock_small_spin_lock(lock);
}

RLOCK_PRIVATE_INLINE int rlock_private_small_spin_unlock(rlock_small_spin_t *lock) {
    if (!RLOCK_PRIVATE_SPINS_INLINE(lock)) {
        return rlock_small_spin_unlock(lock);
    }
    /* Release: publishes the critical section. */
    __atomic_store_n(&lock->private_word, 0, __ATOMIC_RELEASE);
    return 0;
}

/* A free spin_lock_t would read as held, and some C compilers only warn of the wrong pointer. */
#ifdef __cplusplus
#define RLOCK_PRIVATE_NOT_SMALL(lock) (lock)
#else
#define RLOCK_PRIVATE_NOT_SMALL(lock)                                                              \
    __builtin_choose_expr(__builtin_types_compatible_p(__typeof__(lock), rlock_small_spin_t *),    \
                          (void)"a spin_lock_t needs spin_lock", (lock))
#endif

/* The same for the ticket lock, while its queue is empty. It mirrors crates/core/src/ticket.rs. */
#define RLOCK_PRIVATE_TICKET_HELD 1
#define RLOCK_PRIVATE_TICKET_SLEEPERS 2
#define RLOCK_PRIVATE_TICKET_OPEN 4
#define RLOCK_PRIVATE_TICKET_CHANGE 32
#define RLOCK_PRIVATE_TICKET_BITS 21

/* The state, or 0 if the library must see this call. Relaxed: they guard no data. */
RLOCK_PRIVATE_INLINE uint32_t rlock_private_ticket_state(rlock_ticket_lock_t *lock) {
    uint64_t queue = lock ? __atomic_load_n(&lock->private_queue, __ATOMIC_RELAXED) : 1;
    bool has_queue = (queue ^ queue >> RLOCK_PRIVATE_TICKET_BITS) << (64 - RLOCK_PRIVATE_TICKET_BITS);
    return has_queue ? 0 : __atomic_load_n(&lock->private_state, __ATOMIC_RELAXED);
}

RLOCK_PRIVATE_INLINE int rlock_private_ticket_lock(rlock_ticket_lock_t *lock) {
    /* Acquire: sees the last critical section. */
    bool done = rlock_private_ticket_state(lock) & RLOCK_PRIVATE_TICKET_OPEN &&
                !(__atomic_fetch_or(&lock->private_state, RLOCK_PRIVATE_TICKET_HELD,
                                    __ATOMIC_ACQUIRE) & RLOCK_PRIVATE_TICKET_HELD);
    return __builtin_expect(done, 1) ? 0 : rlock_ticket_lock(lock);
}

RLOCK_PRIVATE_INLINE int rlock_private_ticket_unlock(rlock_ticket_lock_t *lock) {
    const uint32_t needed = RLOCK_PRIVATE_TICKET_OPEN | RLOCK_PRIVATE_TICKET_HELD;
    uint32_t state = rlock_private_ticket_state(lock);
    if (__builtin_expect((state & (needed | RLOCK_PRIVATE_TICKET_SLEEPERS)) != needed, 0)) {
        return rlock_ticket_unlock(lock);
    }
    state += RLOCK_PRIVATE_TICKET_CHANGE - RLOCK_PRIVATE_TICKET_HELD;
    /* Release: publishes the critical section. */
    __atomic_store_n(&lock->private_state, state, __ATOMIC_RELEASE);
    return 0;
}

/* A race detector must hear of every call. RLOCK_NO_INLINE sends them all to the library. */
#if defined(__SANITIZE_THREAD__)
#define RLOCK_PRIVATE_TSAN 1
#elif defined(__has_feature)
#if __has_feature(thread_sanitizer)
#define RLOCK_PRIVATE_TSAN 1
#endif
#endif

#if !defined(RLOCK_NO_INLINE) && !defined(RLOCK_PRIVATE_TSAN)
#define rlock_spin_lock(lock) rlock_private_spin_lock(RLOCK_PRIVATE_NOT_SMALL(lock))
#define rlock_spin_unlock(lock) rlock_private_spin_unlock(RLOCK_PRIVATE_NOT_SMALL(lock))
#define rlock_small_spin_lock(lock) rlock_private_small_spin_lock(lock)
#define rlock_small_spin_unlock(lock) rlock_private_small_spin_unlock(lock)
#define rlock_ticket_lock(lock) rlock_private_ticket_lock(lock)
#define rlock_ticket_unlock(lock) rlock_private_ticket_unlock(lock)
#define rlock_futex_mutex_lock(mutex) rlock_private_futex_mutex_lock(mutex)
#define rlock_futex_mutex_unlock(mutex) rlock_private_futex_mutex_unlock(mutex)
#define rlock_mutex_lock(mutex) rlock_private_mutex_lock(mutex)
#define rlock_mutex_unlock(mutex) rlock_private_mutex_unlock(mutex)
/* Variadic, for the commas of a compound literal or a lambda. */
#define rlock_mutex_call(...) rlock_private_mutex_call_inline(__VA_ARGS__)
#endif

/* The small locks without the prefix. */
#ifndef RLOCK_NO_SHORT_NAMES
typedef rlock_futex_mutex_t futex_mutex_t;
typedef rlock_small_spin_t spin_lock_t;
typedef rlock_ticket_lock_t ticket_lock_t;

#define FUTEX_MUTEX_INITIALIZER RLOCK_FUTEX_MUTEX_INITIALIZER
#define SPIN_LOCK_INITIALIZER RLOCK_SMALL_SPIN_INITIALIZER
#define TICKET_LOCK_INITIALIZER RLOCK_TICKET_LOCK_INITIALIZER

#ifdef __cplusplus
extern "C" {
#endif
/* Each stands for a prefixed symbol, so that another library may have a function by the same name. */
int futex_mutex_lock(futex_mutex_t *mutex) __asm__("rlock_futex_mutex_lock");
int futex_mutex_trylock(futex_mutex_t *mutex) __asm__("rlock_futex_mutex_trylock");
int futex_mutex_timedlock(futex_mutex_t *mutex, const struct timespec *deadline)
    __asm__("rlock_futex_mutex_timedlock");
int futex_mutex_clocklock(futex_mutex_t *mutex, clockid_t clock, const struct timespec *deadline)
    __asm__("rlock_futex_mutex_clocklock");
int futex_mutex_unlock(futex_mutex_t *mutex) __asm__("rlock_futex_mutex_unlock");
int spin_lock(spin_lock_t *lock) __asm__("rlock_short_spin_lock");
int spin_trylock(spin_lock_t *lock) __asm__("rlock_small_spin_trylock");
int spin_unlock(spin_lock_t *lock) __asm__("rlock_short_spin_unlock");
int ticket_lock(ticket_lock_t *lock) __asm__("rlock_short_ticket_lock");
int ticket_trylock(ticket_lock_t *lock) __asm__("rlock_ticket_trylock");
int ticket_unlock(ticket_lock_t *lock) __asm__("rlock_short_ticket_unlock");

RLOCK_PRIVATE_INLINE int spin_lock(spin_lock_t *lock) {
    return rlock_small_spin_lock(lock);
}
RLOCK_PRIVATE_INLINE int spin_unlock(spin_lock_t *lock) {
    return rlock_small_spin_unlock(lock);
}
RLOCK_PRIVATE_INLINE int ticket_lock(ticket_lock_t *lock) {
    return rlock_ticket_lock(lock);
}
RLOCK_PRIVATE_INLINE int ticket_unlock(ticket_lock_t *lock) {
    return rlock_ticket_unlock(lock);
}
#ifdef __cplusplus
}
#endif

#define futex_mutex_lock(mutex) rlock_futex_mutex_lock(mutex)
#define futex_mutex_unlock(mutex) rlock_futex_mutex_unlock(mutex)
#endif

/* Tells librlock.a that one object may get calls by both names, so pthread's must stay rlock's. */
#ifdef RLOCK_PTHREAD_H
extern char rlock_private_both_headers[] __attribute__((__weak__, __visibility__("hidden")));
char rlock_private_both_headers[] = "built with rlock.h too"; /* for `rlock status` */
#endif
