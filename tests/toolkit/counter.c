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
