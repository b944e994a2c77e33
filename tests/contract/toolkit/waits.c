/* The hazards that the semaphores, the wait group and the parker have in common. */
#include "common.h"

#include <sys/time.h>

union object {
    rlock_sem_t sem;
    rlock_spinsem_t spinsem;
    rlock_waitgroup_t waitgroup;
    rlock_parker_t parker;
};

/* After `close` a wait blocks, until one `open`. */
struct kind {
    const char *name;
    bool sleeps;
    int (*close)(void *);
    int (*open)(void *);
    int (*wait)(void *);
    int (*timed)(void *, const struct timespec *);
    int (*clocked)(void *, clockid_t, const struct timespec *);
};

#define ADAPT(name, open, wait)                                                                    \
    static int name##_open(void *object) {                                                         \
        return rlock_##name##_##open(object);                                                      \
    }                                                                                              \
    static int name##_block(void *object) {                                                        \
        return rlock_##name##_##wait(object);                                                      \
    }                                                                                              \
    static int name##_timed(void *object, const struct timespec *deadline) {                       \
        return rlock_##name##_timed##wait(object, deadline);                                       \
    }                                                                                              \
    static int name##_clocked(void *object, clockid_t clock, const struct timespec *deadline) {    \
        return rlock_##name##_clock##wait(object, clock, deadline);                                \
    }
ADAPT(sem, post, wait)
ADAPT(spinsem, post, wait)
ADAPT(waitgroup, done, wait)
ADAPT(parker, unpark, park)

static int sem_close_private(void *object) {
    return rlock_sem_init(object, 0, 0);
}

static int sem_close_shared(void *object) {
    return rlock_sem_init(object, 1, 0);
}

static int spinsem_close(void *object) {
    return rlock_spinsem_init(object, 0, 0);
}

static int waitgroup_close(void *object) {
    int error = rlock_waitgroup_init(object);
    return error != 0 ? error : rlock_waitgroup_add(object, 1);
}

static int parker_close(void *object) {
    return rlock_parker_init(object);
}

#define CALLS(name) name##_open, name##_block, name##_timed, name##_clocked
static const struct kind kinds[] = {
    {"sem", true, sem_close_private, CALLS(sem)},
    {"shared sem", true, sem_close_shared, CALLS(sem)},
    {"spinsem", false, spinsem_close, CALLS(spinsem)},
    {"waitgroup", true, waitgroup_close, CALLS(waitgroup)},
    {"parker", true, parker_close, CALLS(parker)},
};

static const struct kind *kind;
static union object *object;

/* Moves to the next kind, and a closed object of it on a page of its own. */
static bool next_kind(void) {
    kind = kind == NULL ? kinds : kind + 1;
    if (kind == kinds + COUNT(kinds)) {
        return false;
    }
    subject = kind->name;
    object = map(sizeof *object, MAP_PRIVATE);
    memset(object, 0xff, sizeof *object);
    OK(kind->close(object));
    return true;
}

static void start_waiting(struct task *task, int (*body)(void *)) {
    start(task, body, object);
    if (kind->sleeps) {
        await_asleep(task);
    } else {
        await_waiting(task);
    }
}

static int wait_checked(void *target) {
    return CALL(kind->wait(target));
}

CASE(null_and_bad_deadlines_are_refused) {
    const struct timespec bad[] = {{1, -1}, {1, SECOND}, {1, LONG_MAX}};
    while (next_kind()) {
        EXPECT(EINVAL, kind->close(NULL));
        EXPECT(EINVAL, kind->open(NULL));
        EXPECT(EINVAL, kind->wait(NULL));
        EXPECT(EINVAL, kind->timed(NULL, &LONG_AGO));
        EXPECT(EINVAL, kind->timed(object, NULL));
        EXPECT(EINVAL, kind->clocked(object, CLOCK_PROCESS_CPUTIME_ID, &LONG_AGO));
        OK(kind->open(object));
        for (int i = 0; i < COUNT(bad); i++) {
            EXPECT(EINVAL, kind->timed(object, &bad[i]));
        }
        OK(kind->timed(object, &LONG_AGO));
    }
}

CASE(a_wait_times_out_at_its_deadline_and_not_before) {
    const struct timespec past[] = {{0, 0}, {-1, 0}, {LONG_MIN, 0}};
    while (next_kind()) {
        for (int i = 0; i < COUNT(past); i++) {
            EXPECT(ETIMEDOUT, kind->timed(object, &past[i]));
        }
        struct timespec deadline = after(CLOCK_REALTIME, 5 * MILLISECOND);
        EXPECT(ETIMEDOUT, kind->timed(object, &deadline));
        CHECK(now(CLOCK_REALTIME) >= nanoseconds(deadline));
        deadline = after(CLOCK_MONOTONIC, 5 * MILLISECOND);
        EXPECT(ETIMEDOUT, kind->clocked(object, CLOCK_MONOTONIC, &deadline));
        CHECK(now(CLOCK_MONOTONIC) >= nanoseconds(deadline));
    }
}

static int wait_until_the_end_of_time(void *target) {
    return CALL(kind->timed(target, &(struct timespec){LONG_MAX, SECOND - 1}));
}

CASE(the_latest_deadline_is_a_wait) {
    while (next_kind()) {
        struct task waiter;
        start_waiting(&waiter, wait_until_the_end_of_time);
        OK(kind->open(object));
        OK(join(&waiter));
    }
}

static atomic_int signals;

static void count_signal(int number) {
    (void)number;
    signals++;
}

CASE(neither_a_signal_nor_a_cancellation_ends_a_wait) {
    CHECK(sigaction(SIGUSR1, &(struct sigaction){.sa_handler = count_signal}, NULL) == 0);
    while (next_kind()) {
        struct task waiter;
        start_waiting(&waiter, wait_checked);
        signals = 0;
        CHECK(pthread_cancel(waiter.thread) == 0);
        CHECK(pthread_kill(waiter.thread, SIGUSR1) == 0);
        AWAIT(signals == 1);
        await_waiting(&waiter);
        OK(kind->open(object));
        AWAIT(waiter.done);
        CHECK(pthread_join(waiter.thread, NULL) == 0);
        OK(waiter.result);
    }
}

static void open_in_handler(int number) {
    (void)number;
    OK(kind->open(object));
}

CASE(a_signal_handler_can_release_its_own_thread) {
    CHECK(sigaction(SIGALRM, &(struct sigaction){.sa_handler = open_in_handler}, NULL) == 0);
    while (next_kind()) {
        CHECK(setitimer(ITIMER_REAL, &(struct itimerval){.it_value.tv_usec = 2000}, NULL) == 0);
        OK(kind->wait(object));
    }
}

static void unmap_if_open(void) {
    if (object != NULL && kind->timed(object, &LONG_AGO) == 0) {
        CHECK(munmap(object, sizeof *object) == 0);
        object = NULL;
    }
}

/* The last user gets its chance after every instruction of the release. */
CASE(the_object_can_be_unmapped_the_moment_that_it_opens) {
    while (next_kind()) {
        void *target = object;
        begin_stepping(5000, unmap_if_open);
        int result = kind->open(target);
        end_stepping();
        OK(result);
        unmap_if_open();
        CHECK(object == NULL);
    }
}

static int wait_and_unmap(void *target) {
    OK(kind->wait(target));
    return munmap(target, sizeof *object);
}

static void let_others_run(void) {
    usleep(50);
}

CASE(a_sleeper_can_unmap_the_object_the_moment_that_it_wakes) {
    while (next_kind()) {
        struct task waiter;
        start_waiting(&waiter, wait_and_unmap);
        begin_stepping(500, let_others_run);
        int result = kind->open(object);
        end_stepping();
        OK(result);
        OK(join(&waiter));
    }
}

static int use_in_child(void *target) {
    struct task waiter;
    start_waiting(&waiter, wait_checked);
    OK(kind->open(target));
    return join(&waiter);
}

CASE(the_child_of_a_fork_with_waiters_can_use_the_object) {
    while (next_kind()) {
        struct task waiter;
        start_waiting(&waiter, wait_checked);
        OK(join_process(start_process(use_in_child, object)));
        CHECK(!waiter.done);
        OK(kind->open(object));
        OK(join(&waiter));
    }
}

static int wait_in_real_time(void *target) {
    become_real_time(1);
    return kind->wait(target);
}

CASE(a_real_time_waiter_lets_the_releaser_on_its_cpu_run) {
    pin_to_one_cpu();
    while (next_kind()) {
        if (kind->sleeps) {
            struct task waiter;
            start_waiting(&waiter, wait_in_real_time);
            OK(kind->open(object));
            OK(join(&waiter));
        }
    }
}

static int milliseconds_spent_waiting(void *target) {
    int64_t before = now(CLOCK_THREAD_CPUTIME_ID);
    OK(kind->wait(target));
    return (now(CLOCK_THREAD_CPUTIME_ID) - before) / MILLISECOND;
}

/* A waiter that only spun would get as much of the processor as the releaser. */
CASE(a_waiter_on_the_releasers_cpu_does_not_spin_away_its_time) {
    pin_to_one_cpu();
    while (next_kind()) {
        struct task waiter;
        start(&waiter, milliseconds_spent_waiting, object);
        AWAIT(waiter.tid != 0);
        burn(CLOCK_THREAD_CPUTIME_ID, 40 * MILLISECOND);
        OK(kind->open(object));
        AT_MOST(20, join(&waiter));
    }
}

enum { CROWD = 200 };
static union object links[CROWD + 1];

static int pass_on(void *link) {
    OK(kind->wait(link));
    return kind->open((union object *)link + 1);
}

CASE(two_hundred_threads_on_one_cpu_wake_each_other_in_turn) {
    static struct task tasks[CROWD];
    pin_to_one_cpu();
    while (next_kind()) {
        int count = kind->sleeps ? CROWD : CROWD / 10;
        for (int i = 0; i <= count; i++) {
            OK(kind->close(&links[i]));
        }
        for (int i = 0; i < count; i++) {
            start(&tasks[i], pass_on, &links[i]);
        }
        OK(kind->open(&links[0]));
        OK(kind->wait(&links[count]));
        join_all(tasks, count);
    }
}
