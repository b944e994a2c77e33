/* Random numbers, pauses and deadlines. All are safe in a signal handler, leave errno alone, and
 * are no cancellation points. */
#include "soak.h"

#include <sys/syscall.h>

enum { SECOND = 1000000000 };

static _Thread_local uint64_t state;

/* SplitMix64. */
uint64_t scramble(uint64_t value) {
    value += 0x9e3779b97f4a7c15;
    value = (value ^ value >> 30) * 0xbf58476d1ce4e5b9;
    value = (value ^ value >> 27) * 0x94d049bb133111eb;
    return value ^ value >> 31;
}

void seed_thread(uint64_t seed) {
    state = ~scramble(seed);
}

uint64_t random_bits(void) {
    return scramble(state++);
}

unsigned below(unsigned limit) {
    return (random_bits() >> 32) * limit >> 32;
}

bool one_in(unsigned odds) {
    return below(odds) == 0;
}

static int64_t nanoseconds_of(struct timespec time) {
    return (int64_t)time.tv_sec * SECOND + time.tv_nsec;
}

int64_t now(clockid_t clock) {
    struct timespec time;
    OK(clock_gettime(clock, &time));
    return nanoseconds_of(time);
}

void sleep_for(long nanoseconds) {
    int saved = errno;
    syscall(SYS_nanosleep, &(struct timespec){0, nanoseconds}, NULL);
    errno = saved;
}

/* From a few instructions to beyond the time after which a waiter reserves the lock. */
void delay(void) {
    if (one_in(4)) {
        sleep_for(below(one_in(8) ? 1500000 : 60000));
        return;
    }
    int64_t end = now(CLOCK_MONOTONIC) + below(100 << below(9));
    while (now(CLOCK_MONOTONIC) < end) {
    }
}

void dawdle(void) {
    if (one_in(3)) {
        delay();
    }
}

struct wait timed_wait(void) {
    struct wait wait = {.how = one_in(2) ? TIMED : CLOCKED, .clock = CLOCK_REALTIME};
    if (wait.how == CLOCKED && !one_in(4)) {
        wait.clock = CLOCK_MONOTONIC;
    }
    int64_t time = now(wait.clock) + (one_in(16) ? -1000 : (int64_t)below(16000 << below(8)));
    wait.deadline = (struct timespec){time / SECOND, time % SECOND};
    return wait;
}

struct wait any_wait(void) {
    if (one_in(2)) {
        return timed_wait();
    }
    return (struct wait){.how = one_in(4) ? TRY : BLOCK};
}

bool granted(int result, const struct wait *wait, int busy) {
    if (result == 0) {
        return true;
    }
    EQUAL(result, wait->how == BLOCK ? 0 : wait->how == TRY ? busy : ETIMEDOUT);
    if (wait->how != TRY) {
        CHECK(now(wait->clock) >= nanoseconds_of(wait->deadline));
        count(TIME_OUTS);
    }
    return false;
}
