/* The routine may throw or be cancelled, which is undefined across Rust frames. */
#include <errno.h>
#include <pthread.h>
#include <stdbool.h>
#include <stddef.h>

bool rlock_private_once_begin(int *once);
void rlock_private_once_end(int *once, bool completed);
extern bool rlock_private_has_no_detector __attribute__((visibility("hidden")));

static void abandon(void *once) {
    rlock_private_once_end(once, false);
}

__attribute__((noinline)) static int run_once(int *once, void (*routine)(void)) {
    if (rlock_private_once_begin(once)) {
        /* With -fexceptions, glibc also runs this handler for a C++ exception. */
        pthread_cleanup_push(abandon, once);
        routine();
        pthread_cleanup_pop(0);
        rlock_private_once_end(once, true);
    }
    return 0;
}

static inline bool is_over(int *once) {
    enum { DONE = 2 }; /* as in the core's once.rs */
    /* Acquire: sees what the routine wrote. Relaxed: the flag guards nothing. */
    bool over = __atomic_load_n(once, __ATOMIC_ACQUIRE) == DONE &&
                __atomic_load_n(&rlock_private_has_no_detector, __ATOMIC_RELAXED);
    return __builtin_expect(over, 1);
}

int rlock_once(int *once, void (*routine)(void)) {
    if (once == NULL || routine == NULL) {
        return EINVAL;
    }
    return is_over(once) ? 0 : run_once(once, routine);
}
