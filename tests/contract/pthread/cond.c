/* The condition variable: who wakes, and who does not. */
#include "gate.h"

static struct gate gate = {.lock.kind = DEFAULT, .cond = PTHREAD_COND_INITIALIZER};

CASE(signal_wakes_a_waiter_with_every_type_of_mutex) {
    FOR_EACH(&gate.lock, MUTEXES) {
        memset(&gate.cond, 0xa5, sizeof gate.cond);
        OK(pthread_cond_init(&gate.cond, NULL));
        check_signal_wakes_a_waiter(&gate);
        OK(pthread_cond_destroy(&gate.cond));
    }
}

CASE(zero_bytes_are_a_cond_that_can_change_its_mutex) {
    memset(&gate.cond, 0, sizeof gate.cond);
    check_signal_wakes_a_waiter(&gate);
    pthread_mutex_t other = PTHREAD_MUTEX_INITIALIZER;
    OK(pthread_mutex_lock(&other));
    EXPECT(ETIMEDOUT, pthread_cond_timedwait(&gate.cond, &other, &LONG_AGO));
    EXPECT(EBUSY, pthread_mutex_trylock(&other));
    check_signal_wakes_a_waiter(&gate);
}

CASE(broadcast_wakes_every_waiter) {
    struct task waiters[40];
    FOR_EACH(&gate.lock, MUTEXES) {
        for (int i = 0; i < COUNT(waiters); i++) {
            start_waiter(&waiters[i], pass_gate, &gate);
        }
        OK(pthread_cond_broadcast(&gate.cond));
        join_all(waiters, COUNT(waiters));
    }
}

CASE(each_signal_wakes_one_sleeper_and_no_more) {
    struct task waiters[6];
    for (int i = 0; i < COUNT(waiters); i++) {
        start_waiter(&waiters[i], pass_gate, &gate);
        await_asleep(&waiters[i]);
    }
    for (int signals = 1; signals <= COUNT(waiters); signals++) {
        OK(pthread_cond_signal(&gate.cond));
        AWAIT(gate.woken >= signals);
        for (int i = 0; i < COUNT(waiters); i++) {
            AWAIT(waiters[i].done || is_asleep(waiters[i].tid));
        }
        EXPECT(signals, gate.woken);
    }
    join_all(waiters, COUNT(waiters));
}

CASE(signal_with_no_waiter_is_forgotten) {
    OK(pthread_cond_signal(&gate.cond));
    OK(pthread_cond_broadcast(&gate.cond));
    struct timespec deadline = after(CLOCK_REALTIME, 30 * MILLISECOND);
    EXPECT(ETIMEDOUT, pass_gate_by(&gate, TIMED_CALL, &deadline));
}

CASE(woken_waiter_returns_only_with_the_mutex) {
    struct task waiter;
    FOR_EACH(&gate.lock, MUTEXES) {
        gate.woken = 0;
        start_waiter(&waiter, pass_gate, &gate);
        OK(acquire(&gate.lock));
        OK(pthread_cond_signal(&gate.cond));
        await_asleep(&waiter);
        EXPECT(0, gate.woken);
        OK(release(&gate.lock));
        OK(join(&waiter));
    }
}

CASE(wait_without_the_mutex_is_refused) {
    FOR_EACH(&gate.lock, OWNED) {
        EXPECT(EPERM, pthread_cond_wait(&gate.cond, &gate.lock.mutex));
        EXPECT(EPERM, wait_by(&gate.cond, &gate.lock.mutex, TIMED_CALL, &LONG_AGO));
        EXPECT(EPERM, wait_by(&gate.cond, &gate.lock.mutex, CLOCK_MONOTONIC, &LONG_AGO));
        check_signal_wakes_a_waiter(&gate);
        OK(destroy(&gate.lock));
    }
    OK(pthread_cond_destroy(&gate.cond));
}

CASE(wait_keeps_the_depth_of_a_recursive_mutex) {
    init_lock(&gate.lock, RECURSIVE);
    OK(acquire(&gate.lock));
    OK(acquire(&gate.lock));
    EXPECT(ETIMEDOUT, pass_gate_by(&gate, TIMED_CALL, &LONG_AGO));
    OK(release(&gate.lock));
    OK(release(&gate.lock));
    EXPECT(EPERM, release(&gate.lock));
}

static int destroy_cond(void *cond) {
    return pthread_cond_destroy(cond);
}

CASE(destroy_waits_for_a_blocked_thread) {
    struct task waiter, destroyer;
    start_blocked(&waiter, pass_gate, &gate);
    start_blocked(&destroyer, destroy_cond, &gate.cond);
    OK(pthread_cond_signal(&gate.cond));
    OK(join(&waiter));
    OK(join(&destroyer));
}

/* The signaller waits at once, so it is a new waiter racing with the one that it woke. */
CASE(later_waiter_does_not_steal_a_signal) {
    for (int round = 0; round < 200; round++) {
        struct task waiter;
        start_waiter(&waiter, pass_gate, &gate);
        OK(acquire(&gate.lock));
        OK(pthread_cond_signal(&gate.cond));
        struct timespec deadline = after(CLOCK_REALTIME, round * MICROSECOND);
        int result = wait_by(&gate.cond, &gate.lock.mutex, TIMED_CALL, &deadline);
        CHECK(result == 0 || result == ETIMEDOUT);
        OK(release(&gate.lock));
        AWAIT(waiter.done);
        OK(join(&waiter));
    }
}

static struct timespec race_time;

static int pass_gate_by_race_time(void *argument) {
    prctl(PR_SET_TIMERSLACK, 1);
    return pass_gate_by(argument, CLOCK_MONOTONIC, &race_time);
}

/* One signal is sent about when the first waiter's time runs out. Either may take it. */
CASE(waiter_that_times_out_consumes_no_signal) {
    for (int round = 0; round < 150; round++) {
        struct task timed;
        struct task patient;
        race_time = after(CLOCK_MONOTONIC, 1500 * MICROSECOND);
        start_waiter(&timed, pass_gate_by_race_time, &gate);
        start_waiter(&patient, pass_gate, &gate);
        int64_t signal_time = nanoseconds(race_time) + (round - 30) * MICROSECOND;
        burn(CLOCK_MONOTONIC, signal_time - now(CLOCK_MONOTONIC));
        OK(pthread_cond_signal(&gate.cond));
        if (join(&timed) == 0) {
            OK(pthread_cond_signal(&gate.cond));
        } else {
            EXPECT(ETIMEDOUT, timed.result);
        }
        AWAIT(patient.done);
        OK(join(&patient));
    }
    OK(pthread_cond_destroy(&gate.cond));
}
