/* A signal handler that runs during a wait neither ends the wait nor changes errno. */
#include "gate.h"

static atomic_int handled;

static void count_signal(int number) {
    (void)number;
    handled++;
}

static void install_handler(void) {
    struct sigaction action = {.sa_handler = count_signal}; /* no SA_RESTART */
    CHECK(sigaction(SIGUSR1, &action, NULL) == 0);
}

static void start_and_interrupt(struct task *task, int (*body)(void *), void *argument) {
    install_handler();
    start_blocked(task, body, argument);
    for (int i = 0; i < 5; i++) {
        int before = handled;
        CHECK(pthread_kill(task->thread, SIGUSR1) == 0);
        AWAIT(handled > before);
        await_asleep(task);
    }
}

static int visit_within_an_hour(void *lock) {
    struct timespec later = after(CLOCK_REALTIME, HOUR);
    OK(acquire_by(lock, TIMED_CALL, &later));
    return release(lock);
}

static int read_within_an_hour(void *lock) {
    struct timespec later = after(CLOCK_REALTIME, HOUR);
    OK(read_by(lock, TIMED_CALL, &later));
    return release(lock);
}

CASE(lock_wait_goes_on_after_a_signal) {
    int (*const calls[])(void *) = {visit, visit_within_an_hour, visit_to_read,
                                    read_within_an_hour};
    struct lock lock;
    struct task waiter;
    FOR_EACH(&lock, SLEEPING) {
        for (int i = 0; i < (lock.kind & RWLOCKS ? 4 : 2); i++) {
            OK(acquire(&lock));
            start_and_interrupt(&waiter, calls[i], &lock);
            OK(release(&lock));
            OK(join(&waiter));
        }
    }
}

static int pass_gate_within_an_hour(void *gate) {
    struct timespec later = after(CLOCK_REALTIME, HOUR);
    return pass_gate_by(gate, TIMED_CALL, &later);
}

CASE(cond_wait_goes_on_after_a_signal) {
    static struct gate gate = {.lock.kind = DEFAULT};
    struct task waiters[2];
    start_and_interrupt(&waiters[0], pass_gate, &gate);
    start_and_interrupt(&waiters[1], pass_gate_within_an_hour, &gate);
    OK(pthread_cond_broadcast(&gate.cond));
    join_all(waiters, COUNT(waiters));
}

static int cross(void *barrier) {
    int result = CALL(pthread_barrier_wait(barrier));
    return result == PTHREAD_BARRIER_SERIAL_THREAD ? 0 : result;
}

CASE(barrier_wait_goes_on_after_a_signal) {
    pthread_barrier_t barrier;
    struct task waiter;
    OK(pthread_barrier_init(&barrier, NULL, 2));
    start_and_interrupt(&waiter, cross, &barrier);
    OK(cross(&barrier));
    OK(join(&waiter));
}

static struct task once_waiter;
static int enter_once(void *unused);

static void interrupt_a_second_caller(void) {
    start_and_interrupt(&once_waiter, enter_once, NULL);
    errno = EILSEQ; /* as CALL left it */
}

static int enter_once(void *unused) {
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    (void)unused;
    return CALL(pthread_once(&once, interrupt_a_second_caller));
}

CASE(once_wait_goes_on_after_a_signal) {
    OK(enter_once(NULL));
    OK(join(&once_waiter));
}

static int time_out(void *argument) {
    struct gate *gate = argument;
    struct timespec deadline = after(CLOCK_MONOTONIC, 20 * MILLISECOND);
    int result = gate->lock.kind == ERRORCHECK
                     ? pass_gate_by(gate, CLOCK_MONOTONIC, &deadline)
                     : acquire_by(&gate->lock, CLOCK_MONOTONIC, &deadline);
    CHECK(now(CLOCK_MONOTONIC) >= nanoseconds(deadline));
    return result;
}

CASE(stream_of_signals_neither_hastens_nor_postpones_a_deadline) {
    static struct gate gate;
    struct task waiter;
    install_handler();
    FOR_EACH(&gate.lock, DEFAULT | RWLOCK | FUTEX_MUTEX | ERRORCHECK) {
        if (gate.lock.kind != ERRORCHECK) { /* that one is left free, for a cond wait */
            OK(acquire(&gate.lock));
        }
        start(&waiter, time_out, &gate);
        AWAIT((pthread_kill(waiter.thread, SIGUSR1), waiter.done));
        EXPECT(ETIMEDOUT, join(&waiter));
    }
}
