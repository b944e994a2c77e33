/* The semaphore. Built with -DSPIN, the cases that apply run on the spin semaphore. */
#include "common.h"

#ifdef SPIN
#define SEM(name) rlock_spinsem_##name
#else
#define SEM(name) rlock_sem_##name
#endif

static SEM(t) sem;

static int value_of(SEM(t) *target) {
    int value = -1;
    OK(SEM(getvalue)(target, &value));
    return value;
}

static int take(void *target) {
    return CALL(SEM(wait)(target));
}

CASE(permits_are_counted) {
    EXPECT(EAGAIN, SEM(trywait)(&sem));
    OK(SEM(init)(&sem, 0, 2));
    OK(SEM(post)(&sem));
    CHECK(value_of(&sem) == 3);
    OK(SEM(wait)(&sem));
    OK(SEM(trywait)(&sem));
    OK(SEM(timedwait)(&sem, &LONG_AGO));
    EXPECT(EAGAIN, SEM(trywait)(&sem));
    EXPECT(ETIMEDOUT, SEM(timedwait)(&sem, &LONG_AGO));
    CHECK(value_of(&sem) == 0);
    OK(SEM(destroy)(&sem));
}

CASE(overflow_and_null_are_errors_that_change_nothing) {
    int value;
    OK(SEM(init)(&sem, 0, RLOCK_SEM_VALUE_MAX - 1));
    OK(SEM(post)(&sem));
    EXPECT(EOVERFLOW, SEM(post)(&sem));
    EXPECT(EINVAL, SEM(init)(&sem, 0, RLOCK_SEM_VALUE_MAX + 1u));
    EXPECT(EINVAL, SEM(getvalue)(&sem, NULL));
    EXPECT(EINVAL, SEM(getvalue)(NULL, &value));
    EXPECT(EINVAL, SEM(trywait)(NULL));
    EXPECT(EINVAL, SEM(destroy)(NULL));
    CHECK(value_of(&sem) == RLOCK_SEM_VALUE_MAX);
}

enum { PERMITS = 3, VISITS = 2000 };
static atomic_int inside;

/* Takes a permit in each way in turn, and often gives up the CPU with it. */
static int visit_often(void *unused) {
    (void)unused;
    for (int i = 0; i < VISITS; i++) {
        struct timespec soon = after(CLOCK_REALTIME, i % 50 * MICROSECOND);
        int error = i % 3 == 0   ? SEM(wait)(&sem)
                    : i % 3 == 1 ? SEM(timedwait)(&sem, &soon)
                                 : SEM(trywait)(&sem);
        if (error == 0) {
            AT_MOST(PERMITS, ++inside);
            if (i % 8 == 0) {
                sched_yield();
            }
            inside--;
            OK(SEM(post)(&sem));
        }
    }
    return 0;
}

CASE(no_more_threads_get_in_than_there_are_permits) {
    OK(SEM(init)(&sem, 0, PERMITS));
    in_threads(24, visit_often, NULL);
    pin_to_one_cpu();
    in_threads(24, visit_often, NULL);
    CHECK(value_of(&sem) == PERMITS);
}

struct table {
    SEM(t) turn[2];
    int strokes;
};

enum { STROKES = 20000 };

static int play(struct table *table, int me) {
    for (int i = me; i < STROKES; i += 2) {
        OK(SEM(wait)(&table->turn[me]));
        CHECK(table->strokes++ == i);
        OK(SEM(post)(&table->turn[1 - me]));
    }
    return 0;
}

static int play_second(void *table) {
    return play(table, 1);
}

CASE(two_processes_take_turns) {
    struct table *table = map(sizeof *table, MAP_SHARED);
    OK(SEM(init)(&table->turn[0], 1, 1));
    OK(SEM(init)(&table->turn[1], 1, 0));
    pid_t other = start_process(play_second, table);
    OK(play(table, 0));
    OK(join_process(other));
    CHECK(table->strokes == STROKES);
}

static pid_t start_waiting_process(SEM(t) *shared) {
    clockid_t clock;
    pid_t child = start_process(take, shared);
    OK(clock_getcpuclockid(child, &clock));
    await_asleep_or_spinning(child, clock);
    return child;
}

CASE(a_killed_waiter_takes_no_permit) {
    SEM(t) *shared = map(sizeof *shared, MAP_SHARED);
    OK(SEM(init)(shared, 1, 0));
    pid_t killed = start_waiting_process(shared);
    pid_t survivor = start_waiting_process(shared);
    kill_process(killed);
    OK(SEM(post)(shared));
    OK(join_process(survivor));
}

#ifndef SPIN
CASE(a_burst_of_posts_wakes_as_many_sleepers) {
    struct task waiters[40];
    start_all_blocked(waiters, COUNT(waiters), take, &sem);
    CHECK(value_of(&sem) == 0);
    for (int i = 0; i < COUNT(waiters); i++) {
        OK(rlock_sem_post(&sem));
    }
    join_all(waiters, COUNT(waiters));
    CHECK(value_of(&sem) == 0);
}

static rlock_sem_t *watched;

static void die_once_posted(void) {
    if (value_of(watched) == 1) {
        _exit(0);
    }
}

static int post_and_die_before_the_wake(void *target) {
    begin_stepping(5000, die_once_posted);
    return rlock_sem_post(target);
}

CASE(a_process_that_dies_inside_a_post_strands_nobody) {
    struct task waiter;
    watched = map(sizeof *watched, MAP_SHARED);
    OK(rlock_sem_init(watched, 1, 0));
    start_blocked(&waiter, take, watched);
    OK(join_process(start_process(post_and_die_before_the_wake, watched)));
    OK(join(&waiter));
}

CASE(a_post_wakes_a_sleeper_through_another_mapping) {
    int file = memfd_create("sem", 0);
    CHECK(file >= 0 && ftruncate(file, sizeof sem) == 0);
    void *first = mmap(NULL, sizeof sem, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    void *second = mmap(NULL, sizeof sem, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    OK(rlock_sem_init(first, 1, 0));
    for (int i = 0; i < 200; i++) {
        struct task waiter;
        start_blocked(&waiter, take, first);
        OK(rlock_sem_post(second));
        /* The join alone would prove nothing: a sleeper looks for a permit every 250 ms. */
        CHECK(!is_asleep(waiter.tid) || waiter.done);
        OK(join(&waiter));
    }
}
#endif
