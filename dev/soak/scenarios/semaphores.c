/* Permits are conserved: in a pool, from posters to waiters, and out of a signal handler. */
#include "../soak.h"

static rlock_sem_t sem;
static rlock_spinsem_t spinsem;
static bool spins;
static int threads;
static int permits;
static atomic_int holders;

static rlock_sem_t from_handler;
static atomic_int handler_balance;

static bool take_from(rlock_sem_t *from, struct wait wait) {
    int result = WAIT_BY(CALL, &wait, from, sem_wait, sem_trywait, sem_timedwait, sem_clockwait);
    return granted(result, &wait, EAGAIN);
}

static bool take(struct wait wait) {
    if (!spins) {
        return take_from(&sem, wait);
    }
    int result = WAIT_BY(CALL, &wait, &spinsem, spinsem_wait, spinsem_trywait, spinsem_timedwait,
                         spinsem_clockwait);
    return granted(result, &wait, EAGAIN);
}

static void post(void) {
    OK(spins ? CALL(spinsem_post, &spinsem) : CALL(sem_post, &sem));
}

static void post_in_handler(void) {
    handler_balance++;
    OK(rlock_sem_post(&from_handler));
}

static void borrow(void) {
    for (int left = 1 + below(4); left > 0; left--) {
        if (take(any_wait())) {
            CHECK(++holders <= permits);
            dawdle();
            holders--;
            post();
        }
    }
}

static void burst(int index) {
    if (permits > 0) {
        borrow();
    } else if (index == 0) {
        for (int i = 1; i < threads; i++) {
            dawdle();
            post();
        }
    } else {
        while (!take(any_wait())) {
        }
    }
    if (conditions.signals && one_in(4)) {
        handler_balance -= take_from(&from_handler, timed_wait());
    }
}

static void verify(void) {
    int value;
    OK(spins ? CALL(spinsem_getvalue, &spinsem, &value) : CALL(sem_getvalue, &sem, &value));
    EQUAL(value, permits);
}

void soak_semaphore(void) {
    spins = one_in(5);
    threads = team_size();
    permits = one_in(2) ? 0 : 1 + below(3);
    OK(CALL(sem_init, &sem, one_in(4), permits));
    OK(CALL(spinsem_init, &spinsem, 0, permits));
    WATCH(sem);
    WATCH(spinsem);
    WATCH(from_handler);
    in_signal_handler = post_in_handler;
    run_team((struct work){.threads = threads, .burst = burst, .verify = verify});
    int value;
    OK(CALL(sem_getvalue, &from_handler, &value));
    EQUAL(value, handler_balance);
    OK(CALL(sem_destroy, &sem));
    OK(CALL(spinsem_destroy, &spinsem));
}
