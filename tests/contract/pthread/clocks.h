/* Deadlines and elapsed time. */
#ifndef CLOCKS_H
#define CLOCKS_H

#include "harness.h"

#define MICROSECOND INT64_C(1000)
#define MILLISECOND (1000 * MICROSECOND)
#define SECOND (1000 * MILLISECOND)
#define HOUR (3600 * SECOND)

static const struct timespec LONG_AGO = {.tv_sec = 1};

static inline int64_t nanoseconds(struct timespec time) {
    return time.tv_sec * SECOND + time.tv_nsec;
}

static inline int64_t now(clockid_t clock) {
    struct timespec time;
    CHECK(clock_gettime(clock, &time) == 0);
    return nanoseconds(time);
}

static inline struct timespec after(clockid_t clock, int64_t delay) {
    int64_t time = now(clock) + delay;
    return (struct timespec){.tv_sec = time / SECOND, .tv_nsec = time % SECOND};
}

/* Keeps the processor busy until `clock` has advanced by `duration`. */
static inline void burn(clockid_t clock, int64_t duration) {
    int64_t end = now(clock) + duration;
    while (now(clock) < end) {
    }
}

#endif
