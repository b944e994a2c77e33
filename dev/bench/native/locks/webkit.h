/*
 * WebKit's `WTF::Lock`, one byte. JavaScriptCore exports its slow paths but installs no header for
 * it, so the inline paths are here. Its cond is all inline, so it cannot be used.
 */
typedef uint8_t bench_mutex;
enum { WTF_FREE, WTF_HELD };

void wtf_initialize(void) __asm__("_ZN3WTF10initializeEv");
void wtf_lock_slow(bench_mutex *mutex) __asm__("_ZN3WTF4Lock8lockSlowEv");
void wtf_unlock_slow(bench_mutex *mutex) __asm__("_ZN3WTF4Lock10unlockSlowEv");

#define mutex_init(mutex, kind) (wtf_initialize(), true)

static inline void mutex_lock(bench_mutex *mutex) {
    bench_mutex seen = WTF_FREE;
    /* Acquire: sees the last critical section. */
    if (!__atomic_compare_exchange_n(mutex, &seen, WTF_HELD, true, __ATOMIC_ACQUIRE,
                                     __ATOMIC_RELAXED)) {
        wtf_lock_slow(mutex);
    }
}

static inline void mutex_unlock(bench_mutex *mutex) {
    bench_mutex seen = WTF_HELD;
    /* Release: publishes the critical section. */
    if (!__atomic_compare_exchange_n(mutex, &seen, WTF_FREE, true, __ATOMIC_RELEASE,
                                     __ATOMIC_RELAXED)) {
        wtf_unlock_slow(mutex);
    }
}

#include "polling_cond.h"
