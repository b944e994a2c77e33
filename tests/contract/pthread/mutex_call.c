/* rlock_mutex_call. */
#include "locks.h"
#include "stepping.h"

enum { LINES = 64, THREADS = 6, CALLS = 20000 };

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t cond = PTHREAD_COND_INITIALIZER;
/* Enough data for combining to pay. */
static struct line {
    _Alignas(128) volatile long count;
} lines[LINES];

/* Writes how many sections have run, this one included. */
static void count(void *place) {
    long before = lines[0].count;
    for (int i = 0; i < LINES; i++) {
        CHECK(lines[i * 37 % LINES].count++ == before);
    }
    *(long *)place = before + 1;
}

static void work(int steps) {
    for (volatile int i = 0; i < steps; i++) {
    }
}

/* Takes the caller's errno in `place`, and gives back another. */
static void count_and_signal(void *place) {
    static _Thread_local pid_t self;
    int callers_errno = errno;
    CHECK(callers_errno == *(long *)place);
    CHECK(mutex.private_owner == (uint32_t)(self = self ? self : gettid()));
    start_combining(&mutex);
    count(place);
    if (*(long *)place % 64 == 0) {
        OK(pthread_cond_broadcast(&cond));
    }
    /* Long enough for a claimed request's owner to sleep. */
    if (*(long *)place % 4096 == 0) {
        usleep(200);
    }
    errno = callers_errno + 1;
}

static int call_and_lock(void *unused) {
    (void)unused;
    int mine = 2 * gettid();
    for (long i = 0, last = 0; i < CALLS; i++) {
        long place = errno = mine;
        if (i % 50 == 0) {
            CHECK(pthread_mutex_lock(&mutex) == 0);
            count_and_signal(&place);
            CHECK(pthread_mutex_unlock(&mutex) == 0);
        } else if (i % 2 == 0) {
            CHECK((rlock_mutex_call)(&mutex, count_and_signal, &place) == 0);
        } else {
            CHECK(rlock_mutex_call(&mutex, count_and_signal, &place) == 0);
        }
        CHECK(place > last && errno == mine + 1);
        last = place;
        work(i / 1000 % 4 * 500);
    }
    return 0;
}

static int await_the_total(void *unused) {
    (void)unused;
    OK(pthread_mutex_lock(&mutex));
    while (lines[0].count < THREADS * CALLS) {
        OK(pthread_cond_wait(&cond, &mutex));
    }
    return pthread_mutex_unlock(&mutex);
}

CASE_IN(RENAMED | RENAMED_AND_PRELOAD, calls_keep_errno_and_mix_with_locks_and_cond_waits) {
    struct task waiters[3];
    start_all(waiters, COUNT(waiters), await_the_total, NULL);
    in_threads(THREADS, call_and_lock, NULL);
    join_all(waiters, COUNT(waiters));
    CHECK(lines[LINES - 1].count == THREADS * CALLS);
    OK(pthread_mutex_destroy(&mutex));
}

static void make_mutex(int type, int robustness) {
    pthread_mutexattr_t attributes;
    OK(pthread_mutexattr_init(&attributes));
    OK(pthread_mutexattr_settype(&attributes, type));
    OK(pthread_mutexattr_setrobust(&attributes, robustness));
    OK(pthread_mutex_init(&mutex, &attributes));
}

static int try_lock(void *unused) {
    (void)unused;
    return pthread_mutex_trylock(&mutex);
}

static void count_while_held(void *place) {
    EXPECT(EBUSY, in_another_thread(try_lock, NULL));
    count(place);
}

CASE_IN(RENAMED, every_kind_is_held_and_gives_its_errors) {
    long place = 0;
    EXPECT(EINVAL, rlock_mutex_call(NULL, count, &place));
    EXPECT(EINVAL, rlock_mutex_call(&mutex, NULL, &place));
    for (int type = PTHREAD_MUTEX_NORMAL; type <= PTHREAD_MUTEX_ADAPTIVE_NP; type++) {
        make_mutex(type, PTHREAD_MUTEX_STALLED);
        CHECK(rlock_mutex_call(&mutex, count_while_held, &place) == 0);
        OK((rlock_mutex_call)(&mutex, count_while_held, &place));
        OK(pthread_mutex_destroy(&mutex));
    }
    CHECK(place == 8);

    make_mutex(PTHREAD_MUTEX_RECURSIVE, PTHREAD_MUTEX_STALLED);
    OK(pthread_mutex_lock(&mutex));
    OK(rlock_mutex_call(&mutex, count, &place));
    OK(pthread_mutex_unlock(&mutex));
    OK(pthread_mutex_destroy(&mutex));

    make_mutex(PTHREAD_MUTEX_ERRORCHECK, PTHREAD_MUTEX_STALLED);
    OK(pthread_mutex_lock(&mutex));
    EXPECT(EDEADLK, rlock_mutex_call(&mutex, count, &place));

    make_mutex(PTHREAD_MUTEX_NORMAL, PTHREAD_MUTEX_ROBUST);
    OK(in_another_thread(try_lock, NULL));
    EXPECT(EOWNERDEAD, rlock_mutex_call(&mutex, count, &place));
    OK(pthread_mutex_consistent(&mutex));
    OK(pthread_mutex_unlock(&mutex));
    CHECK(place == 9);
}

static int (*interruption)(void *);
static pid_t runner;

static void note_runner(void *place) {
    runner = gettid();
    CHECK(errno == EDOM);
    count(place);
    errno = ERANGE;
}

static long call_noting_runner(pthread_mutex_t *target, long *place) {
    errno = EDOM;
    CHECK((rlock_mutex_call)(target, note_runner, place) == 0 && errno == ERANGE);
    return *place;
}

/* Runs after each instruction of a call. A request is posted just after the mutex announces it. */
static void interrupt_when_posted(void) {
    static int steps;
    if (mutex.private_requests > COMBINING && ++steps == 12) {
        end_stepping();
        OK(pthread_mutex_unlock(&mutex));
        OK(interruption(NULL));
    }
}

/* Returns the place of a call that is stopped for `then`, with its request posted. */
static long call_with_interruption(int (*then)(void *)) {
    long place = 0;
#ifndef __x86_64__
    skip("only x86-64 can step");
#endif
    interruption = then;
    OK(pthread_mutex_lock(&mutex));
    start_combining(&mutex);
    begin_stepping(100000, interrupt_when_posted);
    return call_noting_runner(&mutex, &place);
}

static int call_first(void *unused) {
    long place = 0;
    (void)unused;
    OK((rlock_mutex_call)(&mutex, count, &place));
    return place != 1;
}

static int call_in_another_thread(void *unused) {
    return in_another_thread(call_first, unused);
}

CASE_IN(RENAMED, another_caller_runs_a_stopped_callers_function_and_each_has_its_errno) {
    CHECK(call_with_interruption(call_in_another_thread) == 2 && runner != gettid());
    OK(pthread_mutex_destroy(&mutex));
}

static pthread_mutex_t *doomed;
static int steps_to_go;
static long doomed_place;

static int call_on_doomed(void *place) {
    return (rlock_mutex_call)(doomed, count, place);
}

/* A caller that has marked the mutex in order to sleep is past its last request. */
static void serve_and_unmap(void) {
    long place = 0;
    if (doomed->private_lock.private_word > RLOCK_PRIVATE_HELD) {
        _exit(2);
    }
    if (doomed->private_requests > COMBINING && steps_to_go-- == 0) {
        end_stepping();
        OK(pthread_mutex_unlock(doomed));
        OK(in_another_thread(call_on_doomed, &place));
        CHECK(doomed_place == 0 || munmap(doomed, sizeof *doomed) == 0);
    }
}

/* Gives 0 if the other thread ran the function, 3 if this one did, and 2 if it is too late. */
static int call_while_the_mutex_goes(void *unused) {
    (void)unused;
    doomed = map(sizeof *doomed, MAP_PRIVATE);
    OK(pthread_mutex_lock(doomed));
    start_combining(doomed);
    begin_stepping(100000, serve_and_unmap);
    call_noting_runner(doomed, &doomed_place);
    return runner == gettid() ? 3 : 0;
}

CASE_IN(RENAMED, mutex_may_be_freed_wherever_a_served_caller_is_stopped) {
    int served = 0;
#ifndef __x86_64__
    skip("only x86-64 can step");
#endif
    for (int steps = 0, status = 0; steps < 250 && status != 2; steps++) {
        steps_to_go = steps;
        status = join_process(start_process(call_while_the_mutex_goes, NULL));
        CHECK(status == 0 || status == 2 || status == 3);
        served += status == 0;
    }
    CHECK(served > 12);
}

static int lock_and_unlock(void *unused) {
    (void)unused;
    return pthread_mutex_lock(&mutex) || pthread_mutex_unlock(&mutex);
}

CASE_IN(RENAMED, plain_holder_runs_no_posted_function) {
    CHECK(call_with_interruption(lock_and_unlock) == 1 && runner == gettid());
}

static int call_alone(void *unused) {
    return call_first(unused) || lines[0].count != 1;
}

static int call_in_a_child(void *unused) {
    return join_process(start_process(call_alone, unused));
}

CASE_IN(RENAMED, child_of_a_fork_runs_none_of_its_parents_requests) {
    CHECK(call_with_interruption(call_in_a_child) == 1);
}

static void exit_thread(void *unused) {
    pthread_exit(unused);
}

static int call_and_exit(void *unused) {
    return (rlock_mutex_call)(&mutex, exit_thread, unused);
}

static int exit_in_a_thread(void *unused) {
    return in_another_thread(call_and_exit, unused);
}

CASE_IN(RENAMED, function_that_does_not_return_ends_the_process_with_a_message) {
    expect_abort(exit_in_a_thread, "rlock_mutex_call");
}
