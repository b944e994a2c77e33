#include "caller.h"

/* As Rust's `Timeout`. */
struct timeout {
    long words[2];
};

typedef int step(const void *lock, struct timeout, struct caller);

/* The exported functions jump here as their last act, so the caller is the program. */
int rlock_private_with_caller(const void *lock, struct timeout timeout, step *next) {
    return next(lock, timeout, CALLER);
}

struct caller rlock_private_here(void) {
    return CALLER;
}
