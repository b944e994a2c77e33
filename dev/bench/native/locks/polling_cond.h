/* A cond for the peers that have none: a count of signals, which a waiter polls before it sleeps. */
#include <limits.h>
#include <linux/futex.h>
#include <sys/syscall.h>
#include <unistd.h>

enum { POLL_NS = 5000 };

/* SeqCst throughout: a signaller sees the sleeper, or else the kernel sees the signal. */
typedef struct {
    uint32_t signals;
    uint32_t sleepers;
} bench_cond;

static void poll_then_sleep(bench_cond *cond, bench_mutex *mutex) {
    uint32_t seen = __atomic_load_n(&cond->signals, __ATOMIC_SEQ_CST);
    mutex_unlock(mutex);
    uint64_t end = now_ns() + POLL_NS;
    while (__atomic_load_n(&cond->signals, __ATOMIC_SEQ_CST) == seen) {
        if (now_ns() > end) {
            __atomic_fetch_add(&cond->sleepers, 1, __ATOMIC_SEQ_CST);
            syscall(SYS_futex, &cond->signals, FUTEX_WAIT_PRIVATE, seen, NULL);
            __atomic_fetch_sub(&cond->sleepers, 1, __ATOMIC_SEQ_CST);
        }
    }
    mutex_lock(mutex);
}

static inline void wake_sleepers(bench_cond *cond, int most) {
    __atomic_fetch_add(&cond->signals, 1, __ATOMIC_SEQ_CST);
    if (__atomic_load_n(&cond->sleepers, __ATOMIC_SEQ_CST) > 0) {
        syscall(SYS_futex, &cond->signals, FUTEX_WAKE_PRIVATE, most);
    }
}

#define cond_init(cond) true
#define cond_wait poll_then_sleep
#define cond_signal(cond) wake_sleepers(cond, 1)
#define cond_broadcast(cond) wake_sleepers(cond, INT_MAX)
