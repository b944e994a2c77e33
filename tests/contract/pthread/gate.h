/* A condition variable and its mutex, with waiters that each wait exactly once. */
#ifndef GATE_H
#define GATE_H

#include "locks.h"

struct gate {
    struct lock lock;
    pthread_cond_t cond;
    atomic_int arrived;
    atomic_int woken;
};

static inline int pass_gate_by(struct gate *gate, clockid_t clock,
                               const struct timespec *deadline) {
    OK(acquire(&gate->lock));
    gate->arrived++;
    int result = deadline == NULL ? CALL(pthread_cond_wait(&gate->cond, &gate->lock.mutex))
                                  : wait_by(&gate->cond, &gate->lock.mutex, clock, deadline);
    gate->woken += result == 0;
    OK(release(&gate->lock));
    return result;
}

static inline int pass_gate(void *gate) {
    return pass_gate_by(gate, CLOCK_REALTIME, NULL);
}

/* Returns once the task has released the mutex inside its wait. */
static inline void start_waiter(struct task *task, int (*body)(void *), struct gate *gate) {
    int before = gate->arrived;
    start(task, body, gate);
    AWAIT(gate->arrived > before);
    OK(visit(&gate->lock));
}

static inline void check_signal_wakes_a_waiter(struct gate *gate) {
    struct task waiter;
    start_waiter(&waiter, pass_gate, gate);
    await_asleep(&waiter);
    OK(pthread_cond_signal(&gate->cond));
    AWAIT(waiter.done);
    OK(join(&waiter));
}

#endif
