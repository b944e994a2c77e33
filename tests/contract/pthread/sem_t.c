/* sem_t's contract, and who serves which semaphore. Only the preload library takes them. */
#include "clocks.h"
#include "stepping.h"
#include "tasks.h"

#include <dlfcn.h>
#include <semaphore.h>
#include <setjmp.h>

/* The call's error code, which must come as -1 and errno. */
#define ERROR_OF(call)                                                                             \
    ({                                                                                             \
        errno = 0;                                                                                 \
        int returned_ = (call);                                                                    \
        CHECK(returned_ == (errno == 0 ? 0 : -1));                                                 \
        errno;                                                                                     \
    })
#define FAILS(code, call) CHECK(ERROR_OF(call) == (code))

static sem_t sem;
static enum { WAIT, TIMEDWAIT, CLOCKWAIT, WAIT_CALLS } wait_call;

static int value_of(sem_t *it) {
    int value;
    OK(sem_getvalue(it, &value));
    return value;
}

static int take(void *it) {
    struct timespec later = after(CLOCK_REALTIME, HOUR);
    struct timespec never = {.tv_sec = INT64_MAX};
    return ERROR_OF(wait_call == WAIT        ? sem_wait(it)
                    : wait_call == TIMEDWAIT ? sem_timedwait(it, &later)
                                             : sem_clockwait(it, CLOCK_MONOTONIC, &never));
}

CASE_IN(GLIBC | PRELOAD, errors_go_to_errno) {
    FAILS(EINVAL, sem_init(&sem, 0, SEM_VALUE_MAX + 1u));
    OK(sem_init(&sem, 0, SEM_VALUE_MAX));
    FAILS(EOVERFLOW, sem_post(&sem));
    CHECK(value_of(&sem) == SEM_VALUE_MAX);
    OK(sem_init(&sem, 0, 2));
    FAILS(EINVAL, sem_timedwait(&sem, &(struct timespec){.tv_nsec = SECOND}));
    FAILS(EINVAL, sem_clockwait(&sem, CLOCK_MONOTONIC, &(struct timespec){.tv_nsec = -1}));
    FAILS(EINVAL, sem_clockwait(&sem, CLOCK_PROCESS_CPUTIME_ID, &LONG_AGO));
    OK(sem_timedwait(&sem, &LONG_AGO));
    OK(sem_trywait(&sem));
    FAILS(EAGAIN, sem_trywait(&sem));
    FAILS(ETIMEDOUT, sem_timedwait(&sem, &(struct timespec){.tv_sec = -1}));
    for (clockid_t clock = CLOCK_REALTIME; clock <= CLOCK_MONOTONIC; clock++) {
        struct timespec soon = after(clock, 2 * MILLISECOND);
        FAILS(ETIMEDOUT, sem_clockwait(&sem, clock, &soon));
        CHECK(now(clock) >= nanoseconds(soon));
    }
    CHECK(value_of(&sem) == 0);
    OK(sem_destroy(&sem));
}

CASE_IN(PRELOAD, null_is_refused) {
    void *volatile null = NULL;
    int value;
    FAILS(EINVAL, sem_init(null, 0, 0));
    FAILS(EINVAL, sem_init(null, 1, 0));
    FAILS(EINVAL, sem_destroy(null));
    FAILS(EINVAL, sem_post(null));
    FAILS(EINVAL, sem_trywait(null));
    FAILS(EINVAL, sem_getvalue(null, &value));
    for (wait_call = WAIT; wait_call < WAIT_CALLS; wait_call++) {
        CHECK(take(null) == EINVAL);
    }
    OK(sem_init(&sem, 0, 0));
    FAILS(EINVAL, sem_timedwait(&sem, null));
    FAILS(EINVAL, sem_getvalue(&sem, null));
}

CASE_IN(GLIBC | PRELOAD, posts_in_a_row_wake_every_sleeper) {
    struct task waiters[4];
    OK(sem_init(&sem, 0, 0));
    for (wait_call = WAIT; wait_call < WAIT_CALLS; wait_call++) {
        start_all_blocked(waiters, COUNT(waiters), take, &sem);
        CHECK(value_of(&sem) == 0);
        for (int i = 0; i < COUNT(waiters); i++) {
            OK(sem_post(&sem));
        }
        join_all(waiters, COUNT(waiters));
    }
}

static atomic_int handled;

static void count_signal(int number) {
    (void)number;
    handled++;
}

static void handle(void (*handler)(int), int flags) {
    struct sigaction action = {.sa_handler = handler, .sa_flags = flags};
    CHECK(sigaction(SIGUSR1, &action, NULL) == 0);
}

CASE_IN(GLIBC | PRELOAD, signal_ends_a_wait_unless_it_is_untimed_and_restarts) {
    struct task waiter;
    OK(sem_init(&sem, 0, 0));
    for (int restarts = 0; restarts < 2; restarts++) {
        handle(count_signal, restarts ? SA_RESTART : 0);
        for (wait_call = WAIT; wait_call < WAIT_CALLS; wait_call++) {
            bool goes_on = restarts && wait_call == WAIT;
            handled = 0;
            start_blocked(&waiter, take, &sem);
            CHECK(pthread_kill(waiter.thread, SIGUSR1) == 0);
            AWAIT(handled == 1);
            if (goes_on) {
                await_asleep(&waiter);
                OK(sem_post(&sem));
            }
            EXPECT(goes_on ? 0 : EINTR, join(&waiter));
        }
    }
}

static void post_and_count(void) {
    OK(sem_post(&sem));
    handled++;
}

CASE_IN(GLIBC | PRELOAD, handler_may_post_at_any_instruction_of_a_call) {
    OK(sem_init(&sem, 0, 1));
    for (int steps = 1; steps < 200; steps++) {
        begin_stepping(steps, post_and_count);
        OK(sem_wait(&sem));
        OK(sem_post(&sem));
        end_stepping();
    }
    CHECK(value_of(&sem) == handled + 1);
}

static void clean_up(void *unused) {
    (void)unused;
    handled++;
}

static int take_cancellably(void *is_pending) {
    int result;
    pthread_cleanup_push(clean_up, NULL);
    if (is_pending != NULL) {
        CHECK(pthread_cancel(pthread_self()) == 0);
    }
    result = take(&sem);
    pthread_cleanup_pop(0);
    return result;
}

CASE_IN(GLIBC | PRELOAD, every_wait_can_be_cancelled) {
    struct task waiter;
    OK(sem_init(&sem, 0, 0));
    for (wait_call = WAIT; wait_call < WAIT_CALLS; wait_call++) {
        start_blocked(&waiter, take_cancellably, NULL);
        CHECK(pthread_cancel(waiter.thread) == 0);
        EXPECT(ECANCELED, join(&waiter));
    }
    CHECK(handled == WAIT_CALLS);
}

CASE_IN(GLIBC | PRELOAD, pending_cancellation_leaves_a_free_permit) {
    OK(sem_init(&sem, 0, 1));
    for (wait_call = WAIT; wait_call <= TIMEDWAIT; wait_call++) {
        EXPECT(ECANCELED, in_another_thread(take_cancellably, &sem));
    }
    CHECK(value_of(&sem) == 1);
}

static int take_when_nobody_else_runs(void *unused) {
    CHECK(pthread_setschedparam(pthread_self(), SCHED_IDLE, &(struct sched_param){0}) == 0);
    return take_cancellably(unused);
}

/* The first waiter is woken, and then cancelled before it has had the CPU. */
CASE_IN(GLIBC | PRELOAD, cancelled_waiter_passes_its_wake_on) {
    struct task first, second;
    pin_to_one_cpu();
    OK(sem_init(&sem, 0, 0));
    for (int round = 0; round < 3; round++) {
        start_blocked(&first, take_when_nobody_else_runs, NULL);
        start_blocked(&second, take, &sem);
        OK(sem_post(&sem));
        pthread_cancel(first.thread);
        /* glibc would leave the second asleep beside one permit, but not beside two. */
        OK(sem_post(&sem));
        AWAIT(second.done);
        OK(join(&second));
        if (join(&first) == ECANCELED) {
            sem_trywait(&sem);
        }
        CHECK(value_of(&sem) == 0);
    }
}

static sigjmp_buf way_out;

static void jump_out(int number) {
    siglongjmp(way_out, number);
}

static void stay_for_good(int number) {
    for (count_signal(number);;) {
        pause();
    }
}

static int take_or_jump_out(void *unused) {
    return sigsetjmp(way_out, true) == 0 ? take_when_nobody_else_runs(unused) : 0;
}

/* The first waiter takes the first post's wake with it. */
CASE_IN(GLIBC | PRELOAD, waiter_that_is_stopped_or_jumps_out_delays_no_other) {
    static struct task first, others[3];
    pin_to_one_cpu();
    for (int stays = 0; stays < 2; stays++) {
        OK(sem_init(&sem, 0, 0));
        handle(stays ? stay_for_good : jump_out, 0);
        start_blocked(&first, take_or_jump_out, NULL);
        start_all_blocked(others, COUNT(others), take, &sem);
        for (int i = 0; i <= COUNT(others); i++) {
            OK(sem_post(&sem));
            if (i == 0) {
                pthread_kill(first.thread, SIGUSR1);
            }
        }
        join_all(others, COUNT(others));
        AWAIT(first.done || handled);
    }
}

static int take_and_unmap(void *it) {
    OK(sem_wait(it));
    OK(sem_destroy(it));
    CHECK(mprotect(it, sizeof(sem_t), PROT_NONE) == 0);
    end_stepping();
    return 0;
}

static int poll_and_unmap(void *it) {
    while (value_of(it) == 0) {
        usleep(50);
    }
    return take_and_unmap(it);
}

static void linger(void) {
    usleep(300);
}

CASE_IN(GLIBC | PRELOAD, semaphore_can_be_unmapped_while_the_poster_is_in_post) {
    struct task waiter;
    for (int sleeps = 0; sleeps < 2; sleeps++) {
        sem_t *it = map(sizeof *it, MAP_PRIVATE);
        OK(sem_init(it, 0, 0));
        start_blocked(&waiter, sleeps ? take_and_unmap : poll_and_unmap, it);
        begin_stepping(300, linger);
        OK(sem_post(it));
        end_stepping();
        OK(join(&waiter));
    }
}

static long guarded;

static int add_under_the_semaphore(void *unused) {
    (void)unused;
    for (int i = 0; i < 5000; i++) {
        struct timespec soon = after(CLOCK_MONOTONIC, 30 * MICROSECOND);
        if (i % 2 == 0 || sem_clockwait(&sem, CLOCK_MONOTONIC, &soon) != 0) {
            OK(sem_wait(&sem));
        }
        long seen = guarded;
        if (i % 500 == 0) {
            usleep(100);
        }
        guarded = seen + 1;
        OK(sem_post(&sem));
    }
    return 0;
}

CASE_IN(GLIBC | PRELOAD, one_permit_excludes_among_time_outs) {
    OK(sem_init(&sem, 0, 1));
    in_threads(8, add_under_the_semaphore, NULL);
    CHECK(guarded == 8 * 5000 && value_of(&sem) == 1);
}

static void *libcs(const char *name) {
    void *function = dlsym(dlopen("libpthread.so.0", RTLD_NOW), name);
    CHECK(function != NULL);
    return function;
}

/* Works on a semaphore with no permits both by the usual names and by libc's own functions. */
static void check_works_with_libcs_calls(sem_t *it) {
    int (*post)(sem_t *) = libcs("sem_post"), (*trywait)(sem_t *) = libcs("sem_trywait");
    struct task waiter;
    start_blocked(&waiter, libcs("sem_wait"), it);
    OK(sem_post(it));
    OK(join(&waiter));
    for (wait_call = WAIT; wait_call < WAIT_CALLS; wait_call++) {
        start_blocked(&waiter, take, it);
        FAILS(EAGAIN, trywait(it));
        OK(post(it));
        AWAIT(waiter.done);
        OK(join(&waiter));
    }
    OK(sem_post(it));
    CHECK(value_of(it) == 1);
    OK(trywait(it));
    FAILS(EAGAIN, sem_trywait(it));
}

CASE_IN(PRELOAD, any_call_may_be_libcs_own) {
    int (*init)(sem_t *, int, unsigned) = libcs("sem_init");
    sem_t theirs = {0};
    check_works_with_libcs_calls(&theirs);
    for (int shared = 0; shared < 2; shared++) {
        /* Over a semaphore of ours that was never destroyed. */
        OK(sem_init(&sem, 0, 0));
        CHECK(memcmp(&sem, &(sem_t){0}, sizeof sem) != 0);
        check_works_with_libcs_calls(&sem);
        OK(init(&sem, shared, 0));
        check_works_with_libcs_calls(&sem);
    }
    OK(sem_init(&sem, 0, 0));
    OK(sem_init(&sem, 1, 0));
    check_works_with_libcs_calls(&sem);

    char name[64];
    snprintf(name, sizeof name, "/rlock-test-%d", getpid());
    sem_t *named = sem_open(name, O_CREAT | O_EXCL, 0600, 0);
    if (named == SEM_FAILED) {
        skip("there are no named semaphores here");
    }
    CHECK(sem_unlink(name) == 0);
    check_works_with_libcs_calls(named);
}

static void initialise_early(void) {
    sem_init(&sem, 0, 3);
}

__attribute__((section(".preinit_array"), used)) static void (*early)(void) = initialise_early;

CASE_IN(GLIBC | PRELOAD, semaphore_works_before_any_constructor) {
    OK(sem_wait(&sem));
    CHECK(value_of(&sem) == 2);
}
