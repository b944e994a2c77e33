/* Cond waits are cancellation points, and the lock calls are not. */
#include "gate.h"

static struct gate gate;
static enum { WAIT, TIMEDWAIT, CLOCKWAIT, WAIT_CALLS } wait_call;
static atomic_int clean_ups;

static void clean_up(void *unused) {
    (void)unused;
    if (gate.lock.kind & OWNERLESS) {
        EXPECT(EBUSY, try_acquire(&gate.lock));
    }
    OK(release(&gate.lock));
    clean_ups++;
}

__attribute__((noinline)) static int wait_once(void) {
    if (wait_call == WAIT) {
        return pthread_cond_wait(&gate.cond, &gate.lock.mutex);
    }
    clockid_t clock = wait_call == TIMEDWAIT ? TIMED_CALL : CLOCK_MONOTONIC;
    struct timespec later = after(clock_of(clock), HOUR);
    return wait_by(&gate.cond, &gate.lock.mutex, clock, &later);
}

static int wait_cancellably(void *unused) {
    OK(acquire(&gate.lock));
    gate.arrived++;
    pthread_cleanup_push(clean_up, unused);
    OK(wait_once());
    pthread_cleanup_pop(0);
    gate.woken++;
    return release(&gate.lock);
}

CASE(cancelled_waiter_holds_the_mutex_in_its_handler) {
    struct task waiter;
    FOR_EACH(&gate.lock, MUTEXES) {
        for (wait_call = WAIT; wait_call < WAIT_CALLS; wait_call++) {
            clean_ups = 0;
            start_blocked(&waiter, wait_cancellably, NULL);
            CHECK(pthread_cancel(waiter.thread) == 0);
            EXPECT(ECANCELED, join(&waiter));
            EXPECT(1, clean_ups);
        }
        check_signal_wakes_a_waiter(&gate);
        OK(destroy(&gate.lock));
    }
    OK(pthread_cond_destroy(&gate.cond));
}

CASE(handler_waits_until_the_mutex_is_free) {
    struct task waiter;
    init_lock(&gate.lock, ERRORCHECK);
    start_blocked(&waiter, wait_cancellably, NULL);
    OK(acquire(&gate.lock));
    CHECK(pthread_cancel(waiter.thread) == 0);
    await_asleep(&waiter);
    EXPECT(0, clean_ups);
    OK(release(&gate.lock));
    EXPECT(ECANCELED, join(&waiter));
    EXPECT(1, clean_ups);
}

CASE(waiter_on_a_process_shared_cond_can_be_cancelled) {
    struct task waiter;
    pthread_condattr_t attr;
    OK(pthread_condattr_init(&attr));
    OK(pthread_condattr_setpshared(&attr, PTHREAD_PROCESS_SHARED));
    OK(pthread_cond_init(&gate.cond, &attr));
    init_lock(&gate.lock, ERRORCHECK);
    start_blocked(&waiter, wait_cancellably, NULL);
    CHECK(pthread_cancel(waiter.thread) == 0);
    EXPECT(ECANCELED, join(&waiter));
    EXPECT(1, clean_ups);
    check_signal_wakes_a_waiter(&gate);
    OK(pthread_cond_destroy(&gate.cond));
}

static int cancel_self_and_wait(void *unused) {
    CHECK(pthread_cancel(pthread_self()) == 0);
    return wait_cancellably(unused);
}

CASE(pending_cancellation_acts_in_the_wait) {
    init_lock(&gate.lock, ERRORCHECK);
    for (wait_call = WAIT; wait_call < WAIT_CALLS; wait_call++) {
        EXPECT(ECANCELED, in_another_thread(cancel_self_and_wait, NULL));
    }
    EXPECT(WAIT_CALLS, clean_ups);
    OK(pthread_cond_destroy(&gate.cond));
}

static int wait_with_cancellation_off(void *unused) {
    int old;
    OK(pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, NULL));
    OK(cancel_self_and_wait(unused));
    OK(pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &old));
    EXPECT(PTHREAD_CANCEL_DISABLE, old);
    OK(pthread_setcanceltype(PTHREAD_CANCEL_DEFERRED, &old));
    EXPECT(PTHREAD_CANCEL_DEFERRED, old);
    return 0;
}

CASE(wait_respects_and_keeps_the_cancellation_settings) {
    struct task waiter;
    init_lock(&gate.lock, ERRORCHECK);
    start_blocked(&waiter, wait_with_cancellation_off, NULL);
    OK(pthread_cond_signal(&gate.cond));
    OK(join(&waiter));
}

/* One signal races with the cancellation of the first waiter. */
CASE(cancelled_waiter_consumes_no_signal) {
    init_lock(&gate.lock, ERRORCHECK);
    for (int round = 0; round < 200; round++) {
        struct task doomed;
        struct task other;
        start_waiter(&doomed, wait_cancellably, &gate);
        start_waiter(&other, pass_gate, &gate);
        if (round % 2) {
            CHECK(pthread_cancel(doomed.thread) == 0);
            OK(pthread_cond_signal(&gate.cond));
        } else {
            OK(pthread_cond_signal(&gate.cond));
            /* Before 2.34, glibc refuses to cancel a thread that has ended. */
            CHECK(pthread_cancel(doomed.thread) == 0 || doomed.done);
        }
        join(&doomed);
        if (doomed.done) {
            OK(pthread_cond_signal(&gate.cond));
        }
        AWAIT(other.done);
        OK(join(&other));
    }
    OK(pthread_cond_destroy(&gate.cond));
}

static int (*call_under_test)(void *);

static int call_with_cancellation_pending(void *argument) {
    CHECK(pthread_cancel(pthread_self()) == 0);
    return call_under_test(argument);
}

static int visit_within_an_hour(void *lock) {
    struct timespec later = after(CLOCK_REALTIME, HOUR);
    OK(acquire_by(lock, TIMED_CALL, &later));
    return release(lock);
}

CASE(waiting_for_a_lock_is_not_a_cancellation_point) {
    int (*const calls[])(void *) = {visit, visit_within_an_hour, visit_to_read};
    struct lock lock;
    struct task waiter;
    /* The first cancellation loads the unwinder, which may sleep. Get that over with. */
    call_under_test = visit;
    init_lock(&lock, DEFAULT);
    OK(in_another_thread(call_with_cancellation_pending, &lock));
    FOR_EACH(&lock, EVERY_KIND) {
        int count = lock.kind & RWLOCKS ? 3 : lock.kind & SLEEPING ? 2 : 1;
        for (int i = 0; i < count; i++) {
            call_under_test = calls[i];
            OK(acquire(&lock));
            start(&waiter, call_with_cancellation_pending, &lock);
            await_waiting(&waiter);
            OK(release(&lock));
            OK(join(&waiter));
        }
    }
}

static int cross(void *barrier) {
    return pthread_barrier_wait(barrier) > 0;
}

CASE(waiting_at_a_barrier_is_not_a_cancellation_point) {
    pthread_barrier_t barrier;
    struct task waiter;
    OK(pthread_barrier_init(&barrier, NULL, 2));
    call_under_test = cross;
    start_blocked(&waiter, call_with_cancellation_pending, &barrier);
    OK(cross(&barrier));
    OK(join(&waiter));
}
