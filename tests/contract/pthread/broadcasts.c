/* A broadcast to sleepers under their own mutex. */
#include "gate.h"

static struct gate gate = {.lock.kind = DEFAULT, .cond = PTHREAD_COND_INITIALIZER};
static struct task waiters[5];

static void put_to_sleep(int (*body)(void *)) {
    gate.woken = 0;
    for (int i = 0; i < COUNT(waiters); i++) {
        start_waiter(&waiters[i], body, &gate);
        await_asleep(&waiters[i]);
    }
}

static void lock_and_broadcast(void) {
    OK(acquire(&gate.lock));
    OK(pthread_cond_broadcast(&gate.cond));
}

static void expect_all_to_wake(void) {
    AWAIT(gate.woken == COUNT(waiters));
    join_all(waiters, COUNT(waiters));
}

static void check_each(int kinds, void (*check)(void)) {
    FOR_EACH(&gate.lock, kinds) {
        check();
        OK(destroy(&gate.lock));
    }
}

static void free_the_cond_and_unlock(void) {
    put_to_sleep(pass_gate);
    lock_and_broadcast();
    OK(pthread_cond_destroy(&gate.cond));
    memset(&gate.cond, 0xa5, sizeof gate.cond);
    OK(release(&gate.lock));
    expect_all_to_wake();
    OK(pthread_cond_init(&gate.cond, NULL));
}

CASE(cond_can_be_freed_between_a_broadcast_and_the_unlock) {
    check_each(MUTEXES, free_the_cond_and_unlock);
}

static void unlock_by_waiting(void) {
    put_to_sleep(pass_gate);
    lock_and_broadcast();
    for (int turn = 0; gate.woken < COUNT(waiters); turn++) {
        AT_MOST(4000, turn);
        struct timespec soon = after(CLOCK_REALTIME, 5 * MILLISECOND);
        wait_by(&gate.cond, &gate.lock.mutex, TIMED_CALL, &soon);
    }
    OK(release(&gate.lock));
    expect_all_to_wake();
}

CASE(broadcasters_own_wait_lets_the_sleepers_go) {
    check_each(MUTEXES, unlock_by_waiting);
}

static void ignore(int number) {
    (void)number;
}

static void interrupt_and_unlock(void) {
    put_to_sleep(pass_gate);
    lock_and_broadcast();
    OK(pthread_kill(waiters[1].thread, SIGUSR1));
    await_asleep(&waiters[1]);
    EXPECT(0, gate.woken);
    OK(release(&gate.lock));
    expect_all_to_wake();
}

CASE(sleeper_interrupted_after_a_broadcast_still_waits_for_the_mutex) {
    CHECK(sigaction(SIGUSR1, &(struct sigaction){.sa_handler = ignore}, NULL) == 0);
    check_each(DEFAULT | RECURSIVE, interrupt_and_unlock);
}
