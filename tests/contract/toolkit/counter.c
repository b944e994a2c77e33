/* The sharded counter. */
#include "common.h"

enum { THREADS = 8, ADDS = 300000 };

static int64_t sum_of(const rlock_counter_t *counter) {
    int64_t sum = -1;
    OK(rlock_counter_sum(counter, &sum));
    return sum;
}

static int add_often(void *counter) {
    for (int i = 0; i < ADDS; i++) {
        OK(rlock_counter_add(counter, i % 2 == 0 ? 3 : -1));
    }
    return 0;
}

CASE(the_sum_is_exact_across_threads_and_processes) {
    rlock_counter_t *counter = map(sizeof *counter, MAP_SHARED);
    pid_t child = start_process(add_often, counter);
    in_threads(THREADS, add_often, counter);
    OK(join_process(child));
    CHECK(sum_of(counter) == (THREADS + 1) * ADDS);
}

CASE(a_reset_beside_adds_loses_none) {
    static rlock_counter_t counter = RLOCK_COUNTER_INITIALIZER;
    struct task adder;
    int64_t total = 0;
    start(&adder, add_often, &counter);
    while (!adder.done) {
        int64_t part;
        OK(rlock_counter_reset(&counter, &part));
        total += part;
    }
    OK(join(&adder));
    CHECK(total + sum_of(&counter) == ADDS);
}

CASE(a_counter_wraps_around_and_refuses_null) {
    rlock_counter_t counter;
    int64_t sum;
    memset(&counter, 0x55, sizeof counter);
    OK(rlock_counter_init(&counter));
    OK(rlock_counter_add(&counter, INT64_MAX));
    OK(rlock_counter_add(&counter, 1));
    EXPECT(EINVAL, rlock_counter_init(NULL));
    EXPECT(EINVAL, rlock_counter_add(NULL, 1));
    EXPECT(EINVAL, rlock_counter_sum(NULL, &sum));
    EXPECT(EINVAL, rlock_counter_sum(&counter, NULL));
    EXPECT(EINVAL, rlock_counter_reset(NULL, &sum));
    CHECK(sum_of(&counter) == INT64_MIN);
    OK(rlock_counter_reset(&counter, NULL));
    CHECK(sum_of(&counter) == 0);
}

static atomic_bool stop;

static int add_until_stopped(void *counter) {
    int adds = 0;
    for (; !stop && adds < INT_MAX; adds++) {
        rlock_counter_add(counter, 1);
    }
    return adds;
}

static void ignore_signal(int number) {
    (void)number;
}

/* An add that is interrupted, or moved to another CPU, half-way must still count once. */
CASE(the_sum_is_exact_under_signals_and_migration) {
    static rlock_counter_t counter;
    struct task adders[3];
    cpu_set_t allowed;
    CHECK(sched_getaffinity(0, sizeof allowed, &allowed) == 0);
    CHECK(sigaction(SIGUSR1, &(struct sigaction){.sa_handler = ignore_signal}, NULL) == 0);
    start_all(adders, COUNT(adders), add_until_stopped, &counter);
    int cpu = 0;
    int64_t end = now(CLOCK_MONOTONIC) + SECOND / 2;
    for (int i = 0; now(CLOCK_MONOTONIC) < end; i++) {
        do {
            cpu = (cpu + 1) % CPU_SETSIZE;
        } while (!CPU_ISSET(cpu, &allowed));
        cpu_set_t one;
        CPU_ZERO(&one);
        CPU_SET(cpu, &one);
        pthread_t thread = adders[i % COUNT(adders)].thread;
        pthread_setaffinity_np(thread, sizeof one, &one);
        pthread_kill(thread, SIGUSR1);
    }
    stop = true;
    int64_t adds = 0;
    for (int i = 0; i < COUNT(adders); i++) {
        adds += join(&adders[i]);
    }
    CHECK(sum_of(&counter) == adds);
}

static void do_nothing(void) {
}

CASE(an_add_that_is_single_stepped_counts_once) {
    static rlock_counter_t counter;
    begin_stepping(INT_MAX, do_nothing);
    int result = rlock_counter_add(&counter, 1);
    end_stepping();
    OK(result);
    CHECK(sum_of(&counter) == 1);
}
