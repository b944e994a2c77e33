/* ThreadSanitizer's entry points, all null without it. Stable Rust has no weak references. */
#define WEAK __attribute__((weak, visibility("default")))

WEAK void __tsan_acquire(void *);
WEAK void __tsan_release(void *);
WEAK void __tsan_mutex_create(void *, unsigned);
WEAK void __tsan_mutex_destroy(void *, unsigned);
WEAK void __tsan_mutex_pre_lock(void *, unsigned);
WEAK void __tsan_mutex_post_lock(void *, unsigned, int);
WEAK int __tsan_mutex_pre_unlock(void *, unsigned);
WEAK void __tsan_mutex_post_unlock(void *, unsigned);
WEAK void __tsan_mutex_pre_signal(void *, unsigned);
WEAK void __tsan_mutex_post_signal(void *, unsigned);

/* In the order of Rust's `Tsan`. */
void *const rlock_private_tsan[] = {
    __tsan_acquire,          __tsan_release,           __tsan_mutex_create,
    __tsan_mutex_destroy,    __tsan_mutex_pre_lock,    __tsan_mutex_post_lock,
    __tsan_mutex_pre_unlock, __tsan_mutex_post_unlock, __tsan_mutex_pre_signal,
    __tsan_mutex_post_signal,
};
