/* The futex calls and the parker. */
#include "common.h"

static uint32_t words[2];

static int sleep_once(void *word) {
    return CALL(rlock_futex_wait(word, 0));
}

CASE(a_wake_wakes_as_many_as_it_says_and_zero_wakes_none) {
    struct task sleepers[5];
    start_all_blocked(sleepers, COUNT(sleepers), sleep_once, words);
    EXPECT(0, rlock_futex_wake(words, 0));
    EXPECT(-EINVAL, rlock_futex_wake(words, -1));
    EXPECT(0, rlock_futex_wake_all(&words[1]));
    EXPECT(2, rlock_futex_wake(words, 2));
    EXPECT(3, rlock_futex_wake_all(words));
    join_all(sleepers, COUNT(sleepers));
}

CASE(a_futex_wait_says_why_it_returned) {
    EXPECT(EAGAIN, rlock_futex_wait(words, 1));
    EXPECT(EAGAIN, rlock_futex_timedwait(words, 1, &(struct timespec){LONG_MAX, 0}));
    EXPECT(ETIMEDOUT, rlock_futex_timedwait(words, 0, &(struct timespec){-1, 0}));
    struct timespec deadline = after(CLOCK_MONOTONIC, 5 * MILLISECOND);
    EXPECT(ETIMEDOUT, rlock_futex_clockwait(words, 0, CLOCK_MONOTONIC, &deadline));
    CHECK(now(CLOCK_MONOTONIC) >= nanoseconds(deadline));
}

static int sleep_until_the_latest_deadline(void *word) {
    return CALL(rlock_futex_timedwait(word, 0, &(struct timespec){LONG_MAX, SECOND - 1}));
}

CASE(the_latest_deadline_is_a_futex_wait) {
    struct task sleeper;
    start_blocked(&sleeper, sleep_until_the_latest_deadline, words);
    EXPECT(1, rlock_futex_wake_all(words));
    OK(join(&sleeper));
}

CASE(bad_futex_arguments_are_refused) {
    const uint32_t *misaligned = (const void *)((const char *)words + 1);
    EXPECT(EINVAL, rlock_futex_wait(NULL, 0));
    EXPECT(EINVAL, rlock_futex_wait(misaligned, 0));
    EXPECT(EINVAL, rlock_futex_timedwait(words, 0, NULL));
    EXPECT(EINVAL, rlock_futex_timedwait(words, 0, &(struct timespec){1, SECOND}));
    EXPECT(EINVAL, rlock_futex_clockwait(words, 0, CLOCK_THREAD_CPUTIME_ID, &LONG_AGO));
    EXPECT(-EINVAL, rlock_futex_wake(NULL, 1));
    EXPECT(-EINVAL, rlock_futex_wake_all(misaligned));
}

CASE(a_wake_does_not_read_its_word) {
    uint32_t *word = map(sizeof *word, MAP_PRIVATE);
    CHECK(munmap(word, sizeof *word) == 0);
    EXPECT(0, rlock_futex_wake_all(word));
}

CASE(early_unparks_are_remembered_as_one) {
    rlock_parker_t parker = RLOCK_PARKER_INITIALIZER;
    OK(rlock_parker_unpark(&parker));
    OK(rlock_parker_unpark(&parker));
    OK(rlock_parker_park(&parker));
    EXPECT(ETIMEDOUT, rlock_parker_timedpark(&parker, &LONG_AGO));
    OK(rlock_parker_unpark(&parker));
    OK(rlock_parker_timedpark(&parker, &LONG_AGO));
}
