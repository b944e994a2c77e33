/* The timed and clock calls of every lock and of the condition variable. */
#include "gate.h"

#include <linux/futex.h>
#include <sys/syscall.h>

#define TIME_T_MAX ((time_t)(((uint64_t)1 << (8 * sizeof(time_t) - 1)) - 1))

static const clockid_t CLOCKS[] = {TIMED_CALL, CLOCK_REALTIME, CLOCK_MONOTONIC};
static const clockid_t BAD_CLOCKS[] = {
    CLOCK_PROCESS_CPUTIME_ID, CLOCK_THREAD_CPUTIME_ID, CLOCK_MONOTONIC_RAW, CLOCK_BOOTTIME, -1, 999,
};
static const struct timespec PAST[] = {{0, 0}, {1, 999999999}, {-1, 0}, {-TIME_T_MAX - 1, 0}};
static const struct timespec MALFORMED[] = {{1, -1}, {1, 1000000000}, {TIME_T_MAX, LONG_MAX}};

/* The call under test. */
static struct gate gate;
static clockid_t call_clock;
static struct timespec deadline;

static int timed_visit(void *lock) {
    int result = acquire_by(lock, call_clock, &deadline);
    return result == 0 ? release(lock) : result;
}

static int timed_read(void *lock) {
    int result = read_by(lock, call_clock, &deadline);
    return result == 0 ? release(lock) : result;
}

static int timed_wait(void *argument) {
    return pass_gate_by(argument, call_clock, &deadline);
}

/* Calls `check` with each timed call that suits each lock. The lock must work afterwards. */
static void for_each_call(void (*check)(int (*call)(void *), struct lock *)) {
    struct lock lock;
    FOR_EACH(&lock, SLEEPING) {
        for (int i = 0; i < COUNT(CLOCKS); i++) {
            call_clock = CLOCKS[i];
            check(timed_visit, &lock);
            if (lock.kind & RWLOCKS) {
                call_clock = CLOCKS[i];
                check(timed_read, &lock);
            }
        }
        contend(&lock, 3, 100);
        OK(destroy(&lock));
    }
}

static int while_held(int (*call)(void *), struct lock *lock) {
    OK(acquire(lock));
    int result = in_another_thread(call, lock);
    OK(release(lock));
    return result;
}

static void check_past(int (*call)(void *), struct lock *lock) {
    for (int i = 0; i < COUNT(PAST); i++) {
        deadline = PAST[i];
        OK(call(lock));
        EXPECT(ETIMEDOUT, while_held(call, lock));
    }
}

CASE(past_or_negative_deadline_takes_only_a_free_lock) {
    for_each_call(check_past);
}

static void check_expiry(int (*call)(void *), struct lock *lock) {
    deadline = after(clock_of(call_clock), 3 * MILLISECOND);
    EXPECT(ETIMEDOUT, while_held(call, lock));
    CHECK(now(clock_of(call_clock)) >= nanoseconds(deadline));
}

CASE(lock_times_out_no_sooner_than_its_deadline) {
    for_each_call(check_expiry);
}

static void check_distant(int (*call)(void *), struct lock *lock) {
    const struct timespec distant[] = {after(clock_of(call_clock), HOUR), {TIME_T_MAX, 999999999}};
    for (int i = 0; i < COUNT(distant); i++) {
        struct task waiter;
        deadline = distant[i];
        OK(acquire(lock));
        start_blocked(&waiter, call, lock);
        OK(release(lock));
        OK(join(&waiter));
    }
}

CASE(distant_or_largest_deadline_waits_for_the_unlock) {
    for_each_call(check_distant);
}

static void check_malformed(int (*call)(void *), struct lock *lock) {
    for (int i = 0; i < COUNT(MALFORMED); i++) {
        deadline = MALFORMED[i];
        EXPECT(lock->kind & RWLOCKS ? EINVAL : 0, call(lock));
        EXPECT(EINVAL, while_held(call, lock));
    }
}

CASE(bad_nanoseconds_are_refused_but_by_a_mutex_only_if_it_would_block) {
    for_each_call(check_malformed);
}

static void check_bad_clocks(int (*call)(void *), struct lock *lock) {
    deadline = LONG_AGO;
    for (int i = 0; i < COUNT(BAD_CLOCKS); i++) {
        call_clock = BAD_CLOCKS[i];
        EXPECT(EINVAL, call(lock));
        EXPECT(EINVAL, while_held(call, lock));
    }
}

CASE(lock_refuses_other_clocks) {
    for_each_call(check_bad_clocks);
}

static int visit_within_20_milliseconds(void *lock) {
    call_clock = CLOCK_MONOTONIC;
    deadline = after(CLOCK_MONOTONIC, 20 * MILLISECOND);
    return timed_visit(lock);
}

CASE(first_waiter_timing_out_strands_nobody_behind_it) {
    struct lock lock;
    struct task first;
    struct task others[2];
    FOR_EACH(&lock, SLEEPING) {
        OK(acquire(&lock));
        start(&first, visit_within_20_milliseconds, &lock);
        AWAIT(first.done || is_asleep(first.tid));
        start_all_blocked(others, COUNT(others), visit, &lock);
        EXPECT(ETIMEDOUT, join(&first));
        OK(release(&lock));
        join_all(others, COUNT(others));
        OK(destroy(&lock));
    }
}

/* pass_gate_by unlocks an error-checking mutex, so each of these shows that it is held again. */

CASE(cond_times_out_no_sooner_than_its_deadline) {
    init_lock(&gate.lock, ERRORCHECK);
    for (int i = 0; i < COUNT(CLOCKS); i++) {
        for (int j = 0; j < COUNT(PAST); j++) {
            EXPECT(ETIMEDOUT, pass_gate_by(&gate, CLOCKS[i], &PAST[j]));
        }
        deadline = after(clock_of(CLOCKS[i]), 5 * MILLISECOND);
        EXPECT(ETIMEDOUT, pass_gate_by(&gate, CLOCKS[i], &deadline));
        CHECK(now(clock_of(CLOCKS[i])) >= nanoseconds(deadline));
    }
    check_signal_wakes_a_waiter(&gate);
    OK(pthread_cond_destroy(&gate.cond));
    OK(destroy(&gate.lock));
}

CASE(cond_refuses_bad_nanoseconds_and_other_clocks) {
    init_lock(&gate.lock, ERRORCHECK);
    for (int i = 0; i < COUNT(CLOCKS); i++) {
        for (int j = 0; j < COUNT(MALFORMED); j++) {
            EXPECT(EINVAL, pass_gate_by(&gate, CLOCKS[i], &MALFORMED[j]));
        }
    }
    for (int i = 0; i < COUNT(BAD_CLOCKS); i++) {
        EXPECT(EINVAL, pass_gate_by(&gate, BAD_CLOCKS[i], &LONG_AGO));
    }
    check_signal_wakes_a_waiter(&gate);
    OK(pthread_cond_destroy(&gate.cond));
    OK(destroy(&gate.lock));
}

CASE(cond_with_the_largest_deadline_waits_for_a_signal) {
    init_lock(&gate.lock, ERRORCHECK);
    deadline = (struct timespec){TIME_T_MAX, 999999999};
    for (int i = 0; i < COUNT(CLOCKS); i++) {
        struct task waiter;
        call_clock = CLOCKS[i];
        start_blocked(&waiter, timed_wait, &gate);
        OK(pthread_cond_signal(&gate.cond));
        OK(join(&waiter));
    }
}

CASE(cond_uses_the_clock_of_its_attributes_unless_the_call_names_one) {
    pthread_condattr_t attr;
    OK(pthread_condattr_init(&attr));
    OK(pthread_condattr_setclock(&attr, CLOCK_MONOTONIC));
    OK(pthread_cond_init(&gate.cond, &attr));
    init_lock(&gate.lock, ERRORCHECK);

    deadline = after(CLOCK_MONOTONIC, 5 * MILLISECOND);
    EXPECT(ETIMEDOUT, pass_gate_by(&gate, TIMED_CALL, &deadline));
    CHECK(now(CLOCK_MONOTONIC) >= nanoseconds(deadline));

    deadline = after(CLOCK_REALTIME, 5 * MILLISECOND);
    EXPECT(ETIMEDOUT, pass_gate_by(&gate, CLOCK_REALTIME, &deadline));
}

/* A test may not set the machine's clock, so this asks the kernel what the thread sleeps on. */
static bool sleeps_until_the_deadline(struct task *task) {
    char text[256];
    long number;
    unsigned long operation;
    struct timespec *timeout;
    read_proc(task->tid, "syscall", text, sizeof text);
    if (text[0] == '\0') {
        skip("/proc does not show system calls");
    }
    return sscanf(text, "%ld %*x %lx %*x %p", &number, &operation, (void **)&timeout) == 3 &&
           number == SYS_futex && (operation & FUTEX_CLOCK_REALTIME) && timeout != NULL &&
           timeout->tv_sec == deadline.tv_sec && timeout->tv_nsec == deadline.tv_nsec;
}

CASE(realtime_deadline_reaches_the_kernel_unchanged) {
    struct lock lock;
    struct task first[3];
    struct task waiter;
    call_clock = TIMED_CALL;
    deadline = after(CLOCK_REALTIME, HOUR);
    FOR_EACH(&lock, DEFAULT | RWLOCK | FUTEX_MUTEX) {
        OK(acquire(&lock));
        start_all_blocked(first, COUNT(first), visit, &lock);
        start_blocked(&waiter, timed_visit, &lock);
        AWAIT(sleeps_until_the_deadline(&waiter));
        OK(release(&lock));
        join_all(first, COUNT(first));
        OK(join(&waiter));
    }
    subject = "cond";
    init_lock(&gate.lock, DEFAULT);
    start_blocked(&waiter, timed_wait, &gate);
    AWAIT(sleeps_until_the_deadline(&waiter));
    OK(pthread_cond_signal(&gate.cond));
    OK(join(&waiter));
}
