/* Robust mutexes tell the next holder that the last one died. */
#include "gate.h"

static struct gate *new_gate(int type, int sharing) {
    struct gate *gate = map(sizeof *gate, MAP_SHARED);
    pthread_mutexattr_t attr;
    OK(pthread_mutexattr_init(&attr));
    OK(pthread_mutexattr_setrobust(&attr, PTHREAD_MUTEX_ROBUST));
    OK(pthread_mutexattr_settype(&attr, type));
    OK(pthread_mutexattr_setpshared(&attr, sharing));
    OK(pthread_mutex_init(&gate->lock.mutex, &attr));
    gate->lock.kind = DEFAULT;
    return gate;
}

static struct lock *new_lock(int type) {
    return &new_gate(type, PTHREAD_PROCESS_PRIVATE)->lock;
}

CASE(every_lock_call_reports_a_dead_holder_and_takes_the_mutex) {
    const int types[] = {PTHREAD_MUTEX_DEFAULT, PTHREAD_MUTEX_RECURSIVE, PTHREAD_MUTEX_ERRORCHECK};
    for (int i = 0; i < COUNT(types); i++) {
        struct lock *lock = new_lock(types[i]);
        for (int call = 0; call < 4; call++) {
            OK(in_another_thread(acquire, lock));
            EXPECT(EOWNERDEAD, call == 0   ? acquire(lock)
                               : call == 1 ? try_acquire(lock)
                               : call == 2 ? acquire_by(lock, TIMED_CALL, &LONG_AGO)
                                           : acquire_by(lock, CLOCK_MONOTONIC, &LONG_AGO));
            EXPECT(EBUSY, in_another_thread(try_visit, lock));
            OK(pthread_mutex_consistent(&lock->mutex));
            OK(release(lock));
        }
        contend(lock, 3, 1000);
        OK(destroy(lock));
    }
}

CASE(unlock_without_consistent_makes_it_unrecoverable) {
    struct lock *lock = new_lock(PTHREAD_MUTEX_DEFAULT);
    OK(in_another_thread(acquire, lock));
    EXPECT(EOWNERDEAD, acquire(lock));
    OK(release(lock));
    EXPECT(ENOTRECOVERABLE, acquire(lock));
    EXPECT(ENOTRECOVERABLE, acquire_by(lock, TIMED_CALL, &LONG_AGO));
    EXPECT(ENOTRECOVERABLE, try_acquire(lock));
    OK(destroy(lock));
    init_lock(lock, DEFAULT);
    contend(lock, 3, 1000);
}

CASE(consistent_is_refused_unless_a_holder_died) {
    struct lock *robust = new_lock(PTHREAD_MUTEX_DEFAULT);
    OK(acquire(robust));
    EXPECT(EINVAL, pthread_mutex_consistent(&robust->mutex));
    OK(release(robust));
    struct lock lock;
    FOR_EACH(&lock, MUTEXES) {
        OK(acquire(&lock));
        EXPECT(EINVAL, pthread_mutex_consistent(&lock.mutex));
        OK(release(&lock));
    }
}

CASE(only_the_holder_unlocks_but_anyone_destroys) {
    struct lock *lock = new_lock(PTHREAD_MUTEX_DEFAULT);
    EXPECT(EPERM, release(lock));
    OK(acquire(lock));
    EXPECT(EPERM, in_another_thread(release, lock));
    OK(destroy(lock));
}

static int hold_until_killed(void *argument) {
    struct gate *gate = argument;
    OK(acquire(&gate->lock));
    gate->arrived++;
    return pause();
}

static int recover(void *argument) {
    struct lock *lock = argument;
    EXPECT(EOWNERDEAD, acquire(lock));
    OK(pthread_mutex_consistent(&lock->mutex));
    return release(lock);
}

CASE(sleeping_waiter_learns_that_the_holding_process_was_killed) {
    struct gate *gate = new_gate(PTHREAD_MUTEX_DEFAULT, PTHREAD_PROCESS_SHARED);
    struct task waiter;
    pid_t holder = start_process(hold_until_killed, gate);
    AWAIT(gate->arrived == 1);
    start_blocked(&waiter, recover, &gate->lock);
    kill_process(holder);
    OK(join(&waiter));
    contend(&gate->lock, 3, 1000);
}

static int wait_and_recover(void *argument) {
    struct gate *gate = argument;
    OK(acquire(&gate->lock));
    gate->arrived++;
    EXPECT(EOWNERDEAD, pthread_cond_wait(&gate->cond, &gate->lock.mutex));
    OK(pthread_mutex_consistent(&gate->lock.mutex));
    return release(&gate->lock);
}

static int signal_and_die_holding(void *argument) {
    struct gate *gate = argument;
    OK(acquire(&gate->lock));
    return pthread_cond_signal(&gate->cond);
}

CASE(cond_wait_reports_a_dead_holder) {
    const int sharings[] = {PTHREAD_PROCESS_PRIVATE, PTHREAD_PROCESS_SHARED};
    for (int i = 0; i < COUNT(sharings); i++) {
        struct gate *gate = new_gate(PTHREAD_MUTEX_DEFAULT, sharings[i]);
        struct task waiter;
        pthread_condattr_t attr;
        OK(pthread_condattr_init(&attr));
        OK(pthread_condattr_setpshared(&attr, sharings[i]));
        OK(pthread_cond_init(&gate->cond, &attr));
        start_waiter(&waiter, wait_and_recover, gate);
        OK(in_another_thread(signal_and_die_holding, gate));
        OK(join(&waiter));
        check_signal_wakes_a_waiter(gate);
    }
}
