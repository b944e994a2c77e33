/* The barrier, once and the wait group: nobody passes early, and everybody passes. */
#include "../soak.h"

enum { PHASES = 4 };

static int threads;
static atomic_int arrivals;

static rlock_barrier_t barrier;
static atomic_int serial_threads;

static void pass_barrier(int index) {
    (void)index;
    for (int phase = 1; phase <= PHASES; phase++) {
        dawdle();
        arrivals++;
        int result = TWIN(barrier_wait, (void *)&barrier);
        CHECK(result == 0 || result == RLOCK_BARRIER_SERIAL_THREAD);
        serial_threads += result != 0;
        CHECK(arrivals >= phase * threads);
    }
}

static void verify_barrier(void) {
    EQUAL(serial_threads, PHASES);
    serial_threads = 0;
    arrivals = 0;
}

void soak_barrier(void) {
    threads = team_size();
    rlock_barrierattr_t attributes;
    OK(rlock_barrierattr_init(&attributes));
    OK(rlock_barrierattr_setpshared(&attributes, one_in(8)));
    OK(TWIN(barrier_init, (void *)&barrier, (void *)&attributes, threads));
    WATCH(barrier);
    run_team((struct work){.threads = threads, .burst = pass_barrier, .verify = verify_barrier});
    OK(TWIN(barrier_destroy, (void *)&barrier));
}

static rlock_once_t once;
static atomic_int running;
static volatile int completions;
static _Thread_local bool gives_up;

static void routine(void) {
    EQUAL(++running, 1);
    delay();
    running--;
    if (gives_up) {
        slot->inside = NULL;
        count(CANCELS);
        OK(pthread_cancel(pthread_self()));
        pthread_testcancel();
    }
    completions++;
}

static void call_and_give_up(void *unused) {
    (void)unused;
    gives_up = true;
    OK(TWIN(once, &once, routine));
}

static void enter_once(int index) {
    if (index % 2 == 0 && one_in(2)) {
        join_thread(start_thread(call_and_give_up, NULL));
    } else if (one_in(2)) {
        sleep_for(below(200000));
    }
    OK(TWIN(once, &once, routine));
    EQUAL(completions, 1);
}

static void reset_once(void) {
    once = RLOCK_ONCE_INIT;
    completions = 0;
}

void soak_once(void) {
    WATCH(once);
    run_team((struct work){.threads = team_size(), .burst = enter_once, .prepare = reset_once});
}

static rlock_waitgroup_t group;

static void finish_task(int index) {
    (void)index;
    if (one_in(3)) {
        OK(CALL(waitgroup_add, &group, 1));
        OK(CALL(waitgroup_done, &group));
    }
    dawdle();
    arrivals++;
    OK(CALL(waitgroup_done, &group));
    struct wait wait = one_in(2) ? timed_wait() : (struct wait){.how = BLOCK};
    int result = WAIT_BY(CALL, &wait, &group, waitgroup_wait, waitgroup_wait, waitgroup_timedwait,
                         waitgroup_clockwait);
    if (granted(result, &wait, 0)) {
        EQUAL(arrivals, threads);
    }
}

static void add_tasks(void) {
    EQUAL(CALL(waitgroup_done, &group), EINVAL);
    OK(CALL(waitgroup_add, &group, threads));
    arrivals = 0;
}

void soak_waitgroup(void) {
    threads = team_size();
    WATCH(group);
    run_team((struct work){.threads = threads, .burst = finish_task, .prepare = add_tasks});
}
