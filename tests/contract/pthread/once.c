/* One-time initialisation. */
#include "tasks.h"

static pthread_once_t once = PTHREAD_ONCE_INIT;
static atomic_int runs;
static atomic_bool may_finish;
static bool finished;

static void initialise(void) {
    int saved_errno = errno;
    runs++;
    AWAIT(may_finish); /* sleeps, so it is a cancellation point */
    finished = true;
    errno = saved_errno;
}

static int enter_once(void *unused) {
    (void)unused;
    OK(pthread_once(&once, initialise));
    CHECK(finished);
    return 0;
}

CASE(callers_sleep_until_the_one_run_has_finished) {
    struct task callers[5];
    start_all_blocked(callers, COUNT(callers), enter_once, NULL);
    may_finish = true;
    join_all(callers, COUNT(callers));
    OK(enter_once(NULL));
    EXPECT(1, runs);
}

CASE(cancelled_run_is_as_if_it_never_began) {
    struct task first;
    start_blocked(&first, enter_once, NULL);
    CHECK(pthread_cancel(first.thread) == 0);
    EXPECT(ECANCELED, join(&first));
    may_finish = true;
    OK(enter_once(NULL));
    OK(enter_once(NULL));
    EXPECT(2, runs);
}

CASE(one_waiter_takes_over_a_cancelled_run) {
    struct task first;
    struct task waiters[3];
    start_blocked(&first, enter_once, NULL);
    start_all_blocked(waiters, COUNT(waiters), enter_once, NULL);
    CHECK(pthread_cancel(first.thread) == 0);
    EXPECT(ECANCELED, join(&first));
    may_finish = true;
    join_all(waiters, COUNT(waiters));
    EXPECT(2, runs);
}

static void leave_thread(void) {
    pthread_exit(PTHREAD_CANCELED);
}

static int exit_inside_once(void *unused) {
    (void)unused;
    return pthread_once(&once, leave_thread);
}

CASE(run_that_ends_its_thread_can_be_repeated) {
    EXPECT(ECANCELED, in_another_thread(exit_inside_once, NULL));
    may_finish = true;
    OK(enter_once(NULL));
}

static void run_another_once(void) {
    OK(enter_once(NULL));
}

CASE(routine_may_use_another_once) {
    static pthread_once_t outer = PTHREAD_ONCE_INIT;
    may_finish = true;
    OK(pthread_once(&outer, run_another_once));
    EXPECT(1, runs);
}

static int finish_in_child(void *unused) {
    may_finish = true;
    return enter_once(unused);
}

CASE(child_forked_during_a_run_starts_its_own) {
    struct task callers[2];
    start_all_blocked(callers, COUNT(callers), enter_once, NULL);
    OK(join_process(start_process(finish_in_child, NULL)));
    may_finish = true;
    join_all(callers, COUNT(callers));
}

static pthread_once_t controls[20000];
static int runs_of[COUNT(controls)];
static _Thread_local int current;

static void count_run(void) {
    runs_of[current]++;
}

static int race_through_controls(void *unused) {
    (void)unused;
    AWAIT(may_finish);
    for (current = 0; current < COUNT(controls); current++) {
        OK(pthread_once(&controls[current], count_run));
        EXPECT(1, runs_of[current]);
    }
    return 0;
}

CASE(racing_callers_run_each_routine_once) {
    struct task callers[4];
    start_all_blocked(callers, COUNT(callers), race_through_controls, NULL);
    may_finish = true;
    join_all(callers, COUNT(callers));
}
