/* The least that a lock can cost: an inline swap, then a plain store. For one thread only. */
typedef unsigned char bench_mutex;

#define mutex_init(mutex, kind) true

static inline void mutex_lock(bench_mutex *mutex) {
    /* Acquire: sees the last critical section. */
    while (__atomic_exchange_n(mutex, 1, __ATOMIC_ACQUIRE)) {
    }
}

static inline void mutex_unlock(bench_mutex *mutex) {
    /* Release: publishes the critical section. */
    __atomic_store_n(mutex, 0, __ATOMIC_RELEASE);
}
