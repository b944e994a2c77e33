/* How waiters treat the processor and each other. The bounds are counts and a thread's own CPU
 * time, which a loaded machine does not stretch. */
#include "gate.h"

static struct lock lock;

enum { TRIALS = 9, MOST_RELOCKS = 100 };

static int (*hog_acquire)(void *);
static atomic_int relocks;
static atomic_int pause_at; /* the count of relocks at which the hogs let a starved waiter in */
static atomic_bool stop;

static int hog(void *unused) {
    (void)unused;
    while (!stop) {
        OK(hog_acquire(&lock));
        relocks++;
        usleep(200);
        OK(release(&lock));
        while (relocks >= pause_at && !stop) {
            usleep(100);
        }
    }
    return 0;
}

/* A waiter should get the lock within a millisecond, which is four relocks by the hog.
 * Most trials must stay within twenty times that.
 * Batch threads on one CPU do not preempt each other on waking, so the waiter runs only while the
 * hog sleeps with the lock held, and cannot get in by luck. */
static void check_waiter_gets_in(int (*hog_call)(void *), int (*waiter_call)(void *)) {
    struct task task;
    int starved_trials = 0;
    pin_to_one_cpu();
    OK(pthread_setschedparam(pthread_self(), SCHED_BATCH, &(struct sched_param){0}));
    hog_acquire = hog_call;
    stop = false;
    pause_at = relocks + MOST_RELOCKS;
    start(&task, hog, NULL);
    for (int trial = 0; trial < TRIALS; trial++) {
        int before = relocks;
        pause_at = INT_MAX;
        AWAIT(relocks > before + 1);
        before = relocks;
        pause_at = before + MOST_RELOCKS;
        OK(waiter_call(&lock));
        starved_trials += relocks - before > 80;
        OK(release(&lock));
    }
    stop = true;
    OK(join(&task));
    AT_MOST(TRIALS / 3, starved_trials);
}

static int acquire_to_read(void *unused) {
    (void)unused;
    return pthread_rwlock_rdlock(&lock.rwlock);
}

static int acquire_within_an_hour(void *unused) {
    (void)unused;
    struct timespec later = after(CLOCK_REALTIME, HOUR);
    return acquire_by(&lock, TIMED_CALL, &later);
}

CASE_IN(OURS, tight_relocking_does_not_starve_a_waiter) {
    FOR_EACH(&lock, MUTEXES | FUTEX_MUTEX | TICKET) {
        check_waiter_gets_in(acquire, acquire);
    }
}

CASE_IN(OURS, tight_relocking_does_not_starve_a_timed_waiter) {
    FOR_EACH(&lock, DEFAULT | FUTEX_MUTEX) {
        check_waiter_gets_in(acquire, acquire_within_an_hour);
    }
}

CASE_IN(OURS, relocking_by_timedlock_does_not_starve_a_waiter) {
    FOR_EACH(&lock, DEFAULT | FUTEX_MUTEX) {
        check_waiter_gets_in(acquire_within_an_hour, acquire);
    }
}

static int hold_for_long(void *unused) {
    for (int before = relocks; before < 24; before = relocks) {
        OK(acquire(&lock));
        AT_MOST(10, relocks++ - before);
        usleep(relocks <= 24 ? 40000 : 0);
        OK(release(&lock));
    }
    return unused != NULL;
}

CASE_IN(PRELOAD | RENAMED, no_wait_passes_ten_long_holds) {
    init_lock(&lock, DEFAULT);
    in_threads(4, hold_for_long, NULL);
}

/* Sleepers are served in order, and the relocking threads stand back for them. */
CASE_IN(OURS, occasional_waiter_waits_for_one_round_of_relocking_threads) {
    /* On a busy machine one trial in six fails, so a verdict needs many. */
    enum { MANY_TRIALS = 63 };
    struct task hogs[24];
    int queued_trials = 0;
    pin_to_one_cpu();
    OK(pthread_setschedparam(pthread_self(), SCHED_BATCH, &(struct sched_param){0}));
    init_lock(&lock, DEFAULT);
    hog_acquire = acquire;
    pause_at = INT_MAX;
    start_all(hogs, COUNT(hogs), hog, NULL);
    for (int trial = 0; trial < MANY_TRIALS; trial++) {
        int before = relocks;
        AWAIT(relocks > before + 2 * COUNT(hogs));
        before = relocks;
        OK(acquire(&lock));
        queued_trials += relocks - before > COUNT(hogs);
        OK(release(&lock));
    }
    stop = true;
    join_all(hogs, COUNT(hogs));
    AT_MOST(MANY_TRIALS / 3, queued_trials);
}

CASE_IN(OURS, relocking_writer_does_not_starve_a_writer) {
    FOR_EACH(&lock, RWLOCKS) {
        check_waiter_gets_in(acquire, acquire);
    }
}

CASE_IN(OURS, relocking_writer_does_not_starve_a_reader) {
    FOR_EACH(&lock, RWLOCKS) {
        check_waiter_gets_in(acquire, acquire_to_read);
    }
}

CASE_IN(OURS, relocking_reader_does_not_starve_a_writer) {
    FOR_EACH(&lock, RWLOCKS) {
        check_waiter_gets_in(acquire_to_read, acquire);
    }
}

static int milliseconds_spent_waiting(void *unused) {
    (void)unused;
    int64_t before = now(CLOCK_THREAD_CPUTIME_ID);
    OK(visit(&lock));
    return (now(CLOCK_THREAD_CPUTIME_ID) - before) / MILLISECOND;
}

/* A waiter that only spun would get as much of the processor as the holder. */
static void check_waiter_leaves_the_cpu_to_the_holder(int kinds) {
    struct task waiter;
    pin_to_one_cpu();
    FOR_EACH(&lock, kinds) {
        OK(acquire(&lock));
        start(&waiter, milliseconds_spent_waiting, NULL);
        AWAIT(waiter.tid != 0);
        burn(CLOCK_THREAD_CPUTIME_ID, 40 * MILLISECOND);
        OK(release(&lock));
        AT_MOST(20, join(&waiter));
    }
}

CASE(waiter_on_the_holders_cpu_does_not_spin_away_its_time) {
    check_waiter_leaves_the_cpu_to_the_holder(DEFAULT | ADAPTIVE | RWLOCK | FUTEX_MUTEX);
}

CASE_IN(RENAMED, spinning_waiter_yields_to_the_holder) {
    check_waiter_leaves_the_cpu_to_the_holder(SPIN | SMALL_SPIN | TICKET);
}

static int wait_in_real_time(void *unused) {
    become_real_time(10);
    return milliseconds_spent_waiting(unused);
}

/* A real-time thread that spun or yielded would run until the kernel throttled it, for 950 ms. */
CASE(real_time_waiter_sleeps_so_that_the_holder_can_run) {
    struct task waiter;
    pin_to_one_cpu();
    FOR_EACH(&lock, SLEEPING | TICKET) {
        OK(acquire(&lock));
        start_blocked(&waiter, wait_in_real_time, NULL);
        burn(CLOCK_THREAD_CPUTIME_ID, 3 * MILLISECOND);
        OK(release(&lock));
        AT_MOST(200, join(&waiter));
    }
}

static struct gate gate = {.lock.kind = DEFAULT};
static pthread_barrier_t barrier;
static pthread_once_t once = PTHREAD_ONCE_INIT;
static struct task real_time_waiter;

static int wait_each_way_in_real_time(void *unused) {
    (void)unused;
    become_real_time(10);
    int64_t before = now(CLOCK_THREAD_CPUTIME_ID);
    OK(pthread_once(&once, abort));
    OK(pass_gate(&gate));
    CHECK(pthread_barrier_wait(&barrier) <= 0);
    return (now(CLOCK_THREAD_CPUTIME_ID) - before) / MILLISECOND;
}

static void start_real_time_waiter(void) {
    start_blocked(&real_time_waiter, wait_each_way_in_real_time, NULL);
}

CASE(real_time_waiter_sleeps_in_once_on_a_cond_and_at_a_barrier) {
    pin_to_one_cpu();
    OK(pthread_barrier_init(&barrier, NULL, 2));
    CHECK(pthread_once(&once, start_real_time_waiter) == 0);
    AWAIT(gate.arrived == 1);
    OK(visit(&gate.lock));
    OK(pthread_cond_signal(&gate.cond));
    AWAIT(gate.woken == 1);
    await_asleep(&real_time_waiter);
    CHECK(pthread_barrier_wait(&barrier) <= 0);
    AT_MOST(200, join(&real_time_waiter));
}

static int wake_up_and_visit_in_real_time(void *unused) {
    (void)unused;
    become_real_time(10);
    int64_t before = now(CLOCK_THREAD_CPUTIME_ID);
    for (int i = 0; i < 300; i++) {
        usleep(20);
        OK(visit(&lock));
        AT_MOST(500 * MILLISECOND, now(CLOCK_THREAD_CPUTIME_ID) - before);
    }
    stop = true;
    return 0;
}

static int visit_until_stopped(void *unused) {
    (void)unused;
    while (!stop) {
        OK(visit(&lock));
    }
    return 0;
}

/* It preempts the others anywhere, also in the middle of their lock and unlock calls. */
static void check_real_time_thread_never_spins(int kinds) {
    struct task others[3];
    pin_to_one_cpu();
    FOR_EACH(&lock, kinds) {
        stop = false;
        start_all(others, COUNT(others), visit_until_stopped, NULL);
        OK(in_another_thread(wake_up_and_visit_in_real_time, NULL));
        join_all(others, COUNT(others));
    }
}

CASE(real_time_thread_never_spins_on_a_mutex_user_that_it_preempted) {
    check_real_time_thread_never_spins(DEFAULT | FUTEX_MUTEX);
}

/* glibc's rwlock fails this. */
CASE_IN(OURS, real_time_thread_never_spins_on_a_rwlock_user_that_it_preempted) {
    check_real_time_thread_never_spins(RWLOCKS);
}

CASE(threads_pinned_to_one_cpu_all_finish) {
    pin_to_one_cpu();
    FOR_EACH(&lock, SLEEPING | SMALL_SPIN) {
        contend(&lock, 8, 20000);
    }
}

CASE(two_hundred_threads_all_finish) {
    FOR_EACH(&lock, DEFAULT | RECURSIVE | RWLOCKS | FUTEX_MUTEX | SMALL_SPIN) {
        contend(&lock, 200, 500);
    }
}

CASE_IN(RENAMED, ticket_lock_is_usable_with_more_threads_than_cpus) {
    init_lock(&lock, TICKET);
    contend(&lock, 200, 3);
    pin_to_one_cpu();
    contend(&lock, 8, 100);
}

enum { CROWD = 200, MEETINGS = 10 };

static int meet_by_cond_and_barrier(void *unused) {
    (void)unused;
    for (int meeting = 1; meeting <= MEETINGS; meeting++) {
        OK(acquire(&gate.lock));
        if (++gate.lock.guarded == meeting * CROWD) {
            OK(pthread_cond_broadcast(&gate.cond));
        }
        while (gate.lock.guarded < meeting * CROWD) {
            OK(pthread_cond_wait(&gate.cond, &gate.lock.mutex));
        }
        CHECK(gate.lock.guarded == meeting * CROWD);
        OK(release(&gate.lock));
        CHECK(pthread_barrier_wait(&barrier) <= 0);
    }
    return 0;
}

/* Waiters that each spun for a time slice would need over ten seconds. */
CASE(crowd_on_one_cpu_meets_by_cond_and_barrier_without_spinning) {
    pin_to_one_cpu();
    OK(pthread_barrier_init(&barrier, NULL, CROWD));
    in_threads(CROWD, meet_by_cond_and_barrier, NULL);
    AT_MOST(3 * SECOND, now(CLOCK_PROCESS_CPUTIME_ID));
}
