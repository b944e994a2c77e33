/* The wait group. */
#include "common.h"

static rlock_waitgroup_t group = RLOCK_WAITGROUP_INITIALIZER;

static int wait_for_group(void *unused) {
    (void)unused;
    return CALL(rlock_waitgroup_wait(&group));
}

CASE(a_count_out_of_range_is_an_error_that_changes_nothing) {
    EXPECT(EINVAL, rlock_waitgroup_done(&group));
    OK(rlock_waitgroup_wait(&group));
    OK(rlock_waitgroup_add(&group, 2));
    EXPECT(EINVAL, rlock_waitgroup_add(&group, -3));
    EXPECT(EINVAL, rlock_waitgroup_add(&group, INT_MIN));
    EXPECT(EOVERFLOW, rlock_waitgroup_add(&group, INT_MAX - 1));
    OK(rlock_waitgroup_add(&group, INT_MAX - 2));
    OK(rlock_waitgroup_add(&group, 1 - INT_MAX));
    EXPECT(ETIMEDOUT, rlock_waitgroup_timedwait(&group, &LONG_AGO));
    OK(rlock_waitgroup_done(&group));
    OK(rlock_waitgroup_timedwait(&group, &LONG_AGO));
}

CASE(waiters_return_although_the_next_round_has_begun) {
    struct task waiters[8];
    OK(rlock_waitgroup_add(&group, 1));
    start_all_blocked(waiters, COUNT(waiters), wait_for_group, NULL);
    OK(rlock_waitgroup_done(&group));
    OK(rlock_waitgroup_add(&group, 1));
    join_all(waiters, COUNT(waiters));
}

static void *wait_on_a_small_stack(void *unused) {
    OK(wait_for_group(unused));
    return NULL;
}

CASE(more_threads_can_wait_than_the_word_can_count) {
    static pthread_t threads[4200];
    pthread_attr_t attributes;
    CHECK(pthread_attr_init(&attributes) == 0);
    CHECK(pthread_attr_setstacksize(&attributes, 128 * 1024) == 0);
    OK(rlock_waitgroup_add(&group, 1));
    for (int i = 0; i < COUNT(threads); i++) {
        if (pthread_create(&threads[i], &attributes, wait_on_a_small_stack, NULL) != 0) {
            skip("too few threads are permitted");
        }
    }
    usleep(50000);
    EXPECT(ETIMEDOUT, rlock_waitgroup_timedwait(&group, &LONG_AGO));
    OK(rlock_waitgroup_done(&group));
    for (int i = 0; i < COUNT(threads); i++) {
        CHECK(pthread_join(threads[i], NULL) == 0);
    }
}

enum { WORKERS = 4, ROUNDS = 3000 };

struct worker {
    rlock_parker_t parker;
    int rounds;
};

static int work(void *argument) {
    struct worker *worker = argument;
    for (int i = 0; i < ROUNDS; i++) {
        OK(rlock_parker_park(&worker->parker));
        worker->rounds++;
        OK(rlock_waitgroup_done(&group));
    }
    return 0;
}

CASE(each_round_waits_for_all_of_its_tasks) {
    static struct worker workers[WORKERS];
    struct task tasks[WORKERS];
    for (int i = 0; i < WORKERS; i++) {
        start(&tasks[i], work, &workers[i]);
    }
    for (int round = 1; round <= ROUNDS; round++) {
        OK(rlock_waitgroup_add(&group, WORKERS));
        for (int i = 0; i < WORKERS; i++) {
            OK(rlock_parker_unpark(&workers[i].parker));
        }
        struct timespec soon = after(CLOCK_REALTIME, round % 20 * MICROSECOND);
        if (round % 2 == 0 || rlock_waitgroup_timedwait(&group, &soon) != 0) {
            OK(rlock_waitgroup_wait(&group));
        }
        for (int i = 0; i < WORKERS; i++) {
            CHECK(workers[i].rounds == round);
        }
    }
    join_all(tasks, WORKERS);
}
