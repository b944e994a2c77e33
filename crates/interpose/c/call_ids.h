/* The rows of calls.def by number, as Rust's `CallId`. */
#ifndef RLOCK_CALL_IDS_H
#define RLOCK_CALL_IDS_H

#define PTHREAD(name, ...) CALL_pthread_##name,
#define INLINE PTHREAD
#define C11(name, ...) CALL_##name,
#define PRELOAD C11
enum call {
#include "../calls.def"
    CALL_COUNT
};
#undef PTHREAD
#undef INLINE
#undef C11
#undef PRELOAD

/* libc's function, or a wrapper's or a sanitizer's in front of it. */
__attribute__((visibility("hidden"))) void *rlock_private_next(enum call);
#define NEXT(name) ((int (*)(void *, ...))rlock_private_next(CALL_##name))

#endif
