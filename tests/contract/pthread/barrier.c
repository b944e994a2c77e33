/* The barrier. */
#include "tasks.h"

#include <dlfcn.h>

enum { THREADS = 5, ROUNDS = 500 };

static pthread_barrier_t barrier;
static atomic_int arrivals;
static atomic_int serial_threads;

static int cross(void *unused) {
    (void)unused;
    int result = CALL(pthread_barrier_wait(&barrier));
    if (result == PTHREAD_BARRIER_SERIAL_THREAD) {
        serial_threads++;
        return 0;
    }
    return result;
}

CASE(count_of_zero_or_beyond_int_is_refused) {
    EXPECT(EINVAL, pthread_barrier_init(&barrier, NULL, 0));
    EXPECT(EINVAL, pthread_barrier_init(&barrier, NULL, UINT_MAX));
}

CASE(barrier_for_one_never_blocks) {
    memset(&barrier, 0xa5, sizeof barrier);
    OK(pthread_barrier_init(&barrier, NULL, 1));
    for (int i = 0; i < 3; i++) {
        EXPECT(PTHREAD_BARRIER_SERIAL_THREAD, pthread_barrier_wait(&barrier));
    }
    OK(pthread_barrier_destroy(&barrier));
}

CASE(threads_sleep_until_the_last_arrives) {
    struct task waiters[THREADS - 1];
    OK(pthread_barrier_init(&barrier, NULL, THREADS));
    start_all_blocked(waiters, COUNT(waiters), cross, NULL);
    for (int i = 0; i < COUNT(waiters); i++) {
        await_asleep(&waiters[i]);
    }
    OK(cross(NULL));
    join_all(waiters, COUNT(waiters));
    EXPECT(1, serial_threads);
}

static int cross_in_step(void *unused) {
    for (int round = 1; round <= ROUNDS; round++) {
        arrivals++;
        OK(cross(unused));
        int seen = arrivals;
        CHECK(seen >= round * THREADS && seen < (round + 1) * THREADS);
        CHECK(serial_threads >= round - 1 && serial_threads <= round);
    }
    return 0;
}

CASE(every_round_keeps_threads_in_step_and_has_one_serial_thread) {
    OK(pthread_barrier_init(&barrier, NULL, THREADS));
    in_threads(THREADS, cross_in_step, NULL);
    EXPECT(ROUNDS, serial_threads);
    OK(pthread_barrier_destroy(&barrier));
}

static int cross_while_places_last(void *unused) {
    while (arrivals++ < 3 * ROUNDS) {
        OK(cross(unused));
    }
    return 0;
}

CASE(more_threads_than_the_count_cross_in_groups) {
    OK(pthread_barrier_init(&barrier, NULL, 3));
    in_threads(8, cross_while_places_last, NULL);
    EXPECT(ROUNDS, serial_threads);
    OK(pthread_barrier_destroy(&barrier));
}

static atomic_bool is_stopped;

static void stop_here(int number) {
    (void)number;
    is_stopped = true;
    while (is_stopped) {
        usleep(100);
    }
}

static int destroy_barrier(void *unused) {
    (void)unused;
    return pthread_barrier_destroy(&barrier);
}

CASE(stopped_waiter_delays_the_destroy_and_none_of_a_crowd) {
    struct task stopped;
    struct task crowd[50];
    struct task destroyer;
    CHECK(signal(SIGUSR1, stop_here) != SIG_ERR);
    OK(pthread_barrier_init(&barrier, NULL, COUNT(crowd) + 2));
    start_blocked(&stopped, cross, NULL);
    start_all_blocked(crowd, COUNT(crowd), cross, NULL);
    OK(pthread_kill(stopped.thread, SIGUSR1));
    AWAIT(is_stopped);
    OK(cross(NULL));
    join_all(crowd, COUNT(crowd));
    start_blocked(&destroyer, destroy_barrier, NULL);
    is_stopped = false;
    OK(join(&destroyer));
    OK(join(&stopped));
    EXPECT(1, serial_threads);
}

CASE_IN(OURS, destroy_is_refused_during_a_round_except_in_a_child) {
    struct task waiter;
    OK(pthread_barrier_init(&barrier, NULL, 2));
    start_blocked(&waiter, cross, NULL);
    EXPECT(EBUSY, destroy_barrier(NULL));
    OK(join_process(start_process(destroy_barrier, NULL)));
    OK(cross(NULL));
    OK(join(&waiter));
    OK(destroy_barrier(NULL));
}

static int wait_in_glibc(void *unused) {
    static pthread_barrier_t ours;
    void *library = dlopen("libpthread.so.0", RTLD_NOW);
    OK(pthread_barrier_init(&ours, NULL, 2));
    return ((int (*)(void *))dlsym(library, "pthread_barrier_wait"))(&ours) || unused != NULL;
}

CASE_IN(PRELOAD, glibcs_wait_on_our_barrier_ends_the_program) {
    expect_abort(wait_in_glibc, "futex");
}
