/* A turn goes round the team by parkers, or by a futex: one lost wake stops it. */
#include "../soak.h"

enum { LAPS = 3 };

static int threads;
static uint32_t turn;
static rlock_parker_t parkers[16];

static struct wait sleeping_wait(void) {
    return one_in(3) ? timed_wait() : (struct wait){.how = BLOCK};
}

static bool park(rlock_parker_t *parker) {
    struct wait wait = sleeping_wait();
    int result = WAIT_BY(CALL, &wait, parker, parker_park, parker_park, parker_timedpark,
                         parker_clockpark);
    return granted(result, &wait, 0);
}

static void relay_by_parker(int index) {
    for (int lap = 0; lap < LAPS; lap++) {
        while (!park(&parkers[index])) {
        }
        EQUAL(turn++ % threads, index);
        dawdle();
        OK(CALL(parker_unpark, &parkers[(index + 1) % threads]));
    }
}

void soak_parker(void) {
    threads = team_size();
    CHECK(threads <= (int)LENGTH(parkers));
    for (int i = 0; i < threads; i++) {
        OK(CALL(parker_init, &parkers[i]));
        WATCH(parkers[i]);
    }
    /* A parker keeps one permit at most, so the second unpark must change nothing. */
    OK(CALL(parker_unpark, &parkers[0]));
    OK(CALL(parker_unpark, &parkers[0]));
    run_team((struct work){.threads = threads, .burst = relay_by_parker});
}

static void sleep_on_turn(uint32_t seen) {
    struct wait wait = sleeping_wait();
    int result = wait.how == BLOCK ? CALL(futex_wait, &turn, seen)
                 : wait.how == TIMED
                     ? CALL(futex_timedwait, &turn, seen, &wait.deadline)
                     : CALL(futex_clockwait, &turn, seen, wait.clock, &wait.deadline);
    if (result != EAGAIN) {
        granted(result, &wait, 0);
    }
}

static void relay_by_futex(int index) {
    for (int lap = 0; lap < LAPS; lap++) {
        uint32_t seen;
        while ((int)((seen = rlock_atomic_u32_load(&turn)) % threads) != index) {
            sleep_on_turn(seen);
        }
        dawdle();
        EQUAL(rlock_atomic_u32_swap(&turn, seen + 1), seen);
        int woken = one_in(2) ? CALL(futex_wake_all, &turn) : CALL(futex_wake, &turn, threads);
        CHECK(woken >= 0 && woken < threads);
    }
}

void soak_futex(void) {
    threads = team_size();
    WATCH(turn);
    run_team((struct work){.threads = threads, .burst = relay_by_futex});
}
