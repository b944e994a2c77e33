/* No wake-up is lost, whichever instruction of one call another thread's call lands on. */
#include "gate.h"
#include "stepping.h"

static struct gate gate;
static struct task intruder;
static int (*intrusion)(void *);
static bool intruded;

/* The stepped thread is inside a lock call, never inside malloc, so it is safe to start a thread.
 * The intruder may be spinning on something that this thread holds, hence the bound. */
static void intrude_on_the_last_step(void) {
    if (steps_left == 0) {
        intruded = true;
        start(&intruder, intrusion, &gate.lock);
        for (int i = 0; i < 100 && !intruder.done && !is_asleep(intruder.tid); i++) {
            usleep(50);
        }
    }
}

/* Runs `call` with `other` intruding after `steps` instructions. Returns false if it had fewer. */
static bool intrude(int steps, int (*call)(void *), int (*other)(void *)) {
    intrusion = other;
    intruded = false;
    begin_stepping(steps, intrude_on_the_last_step);
    int result = call(&gate.lock);
    end_stepping();
    OK(result);
    if (!intruded) {
        start(&intruder, other, &gate.lock);
    }
    AWAIT(intruder.done);
    OK(join(&intruder));
    return intruded;
}

static int acquire_to_read(void *unused) {
    (void)unused;
    return pthread_rwlock_rdlock(&gate.lock.rwlock);
}

static void check_arrival_during_unlock(int (*hold)(void *), int (*arrive)(void *)) {
    int steps = 1;
    do {
        OK(hold(&gate.lock));
    } while (intrude(steps++, release, arrive));
    OK(try_visit(&gate.lock));
}

CASE(waiter_that_arrives_during_an_unlock_gets_the_lock) {
    FOR_EACH(&gate.lock, DEFAULT | RECURSIVE | FUTEX_MUTEX | TICKET) {
        check_arrival_during_unlock(acquire, visit);
    }
}

CASE(waiter_that_arrives_during_a_rwlock_unlock_gets_the_lock) {
    FOR_EACH(&gate.lock, RWLOCKS) {
        check_arrival_during_unlock(acquire, visit);
        check_arrival_during_unlock(acquire, visit_to_read);
        check_arrival_during_unlock(acquire_to_read, visit);
    }
}

static int signal_gate(void *unused) {
    (void)unused;
    return pthread_cond_signal(&gate.cond);
}

CASE(two_overlapping_signals_wake_two_waiters) {
    struct task waiters[2];
    bool more = true;
    init_lock(&gate.lock, DEFAULT);
    for (int steps = 1; more && steps < 400; steps += 3) {
        start_waiter(&waiters[0], pass_gate, &gate);
        start_waiter(&waiters[1], pass_gate, &gate);
        more = intrude(steps, signal_gate, signal_gate);
        AWAIT(waiters[0].done && waiters[1].done);
        join_all(waiters, COUNT(waiters));
    }
}

static long sleeps_of(const struct task *task) {
    char text[4096];
    read_proc(task->tid, "status", text, sizeof text);
    const char *field = strstr(text, "\nvoluntary_ctxt_switches:");
    if (!field) {
        skip("the kernel does not count sleeps");
    }
    return atol(strchr(field, ':') + 1);
}

CASE(blocked_thread_never_wakes_by_itself) {
    struct task waiters[4];
    long sleeps[COUNT(waiters)];
    FOR_EACH(&gate.lock, DEFAULT | RWLOCK | FUTEX_MUTEX) {
        OK(acquire(&gate.lock));
        start_all_blocked(waiters, COUNT(waiters), visit, &gate.lock);
        for (int i = 0; i < COUNT(waiters); i++) {
            sleeps[i] = sleeps_of(&waiters[i]);
        }
        usleep(100000);
        for (int i = 0; i < COUNT(waiters); i++) {
            /* The count may have been read just before its one sleep was added. */
            AT_MOST(sleeps[i] + 1, sleeps_of(&waiters[i]));
        }
        OK(release(&gate.lock));
        join_all(waiters, COUNT(waiters));
    }
}
