/* A semaphore that is used as a lock. The bounds are counts, which a loaded machine does not
 * stretch. */
#include "common.h"

#include <sys/resource.h>

enum { TRIALS = 9, MOST_RELOCKS = 100, MOST_HOGS = 3 };

static rlock_sem_t *sem;
static atomic_int relocks;
static atomic_int pause_at; /* the count of relocks at which the hogs let a starved waiter in */
static atomic_bool stop;

/* Batch threads on one CPU do not preempt each other on waking, so a waiter runs only while a hog
 * sleeps, and cannot get in by luck. */
static void set_up(int shared, int permits) {
    pin_to_one_cpu();
    OK(pthread_setschedparam(pthread_self(), SCHED_BATCH, &(struct sched_param){0}));
    sem = map(sizeof *sem, MAP_SHARED);
    OK(rlock_sem_init(sem, shared, permits));
}

static int take(void *unused) {
    (void)unused;
    return rlock_sem_wait(sem);
}

static int take_within_an_hour(void *unused) {
    (void)unused;
    struct timespec later = after(CLOCK_REALTIME, HOUR);
    return rlock_sem_timedwait(sem, &later);
}

static int hog(void *unused) {
    while (!stop) {
        OK(take(unused));
        relocks++;
        usleep(200);
        OK(rlock_sem_post(sem));
        while (relocks >= pause_at && !stop) {
            usleep(100);
        }
    }
    return 0;
}

/* A waiter should get a permit within a millisecond, or four relocks, for each thread in the queue. */
static void check_waiter_gets_in(int hog_count, int (*waiter_call)(void *)) {
    struct task hogs[MOST_HOGS];
    int starved_trials = 0;
    stop = false;
    pause_at = relocks + MOST_RELOCKS;
    start_all(hogs, hog_count, hog, NULL);
    for (int trial = 0; trial < TRIALS; trial++) {
        int before = relocks;
        pause_at = INT_MAX;
        AWAIT(relocks > before + 1);
        before = relocks;
        pause_at = before + MOST_RELOCKS;
        OK(waiter_call(NULL));
        starved_trials += relocks - before > 80;
        OK(rlock_sem_post(sem));
    }
    stop = true;
    join_all(hogs, hog_count);
    AT_MOST(TRIALS / 3, starved_trials);
}

CASE(tight_relocking_does_not_starve_a_waiter) {
    for (int shared = 0; shared <= 1; shared++) {
        set_up(shared, 1);
        check_waiter_gets_in(1, take);
        check_waiter_gets_in(1, take_within_an_hour);
    }
}

CASE(several_relockers_do_not_starve_a_waiter) {
    for (int hog_count = 2; hog_count <= MOST_HOGS; hog_count++) {
        set_up(0, 1);
        check_waiter_gets_in(hog_count, take);
    }
}

/* Returns a process that is asleep and overdue, on a semaphore with no permit. */
static pid_t start_overdue_process(void) {
    for (;;) {
        int losses = 0;
        set_up(1, 0);
        pid_t waiter = start_process(take, NULL);
        for (; losses < 3; losses++) {
            AWAIT(is_asleep(waiter));
            usleep(1000);
            OK(rlock_sem_post(sem));
            if (rlock_sem_trywait(sem) != 0) {
                break;
            }
        }
        if (losses == 3) {
            AWAIT(is_asleep(waiter));
            return waiter;
        }
        OK(join_process(waiter));
    }
}

static long sleeps(void) {
    struct rusage usage;
    CHECK(getrusage(RUSAGE_THREAD, &usage) == 0);
    return usage.ru_nvcsw;
}

static void check_permit_is_free_to_all(void) {
    long before = sleeps();
    for (int i = 0; i < MOST_RELOCKS; i++) {
        OK(rlock_sem_post(sem));
        OK(rlock_sem_trywait(sem));
        OK(rlock_sem_post(sem));
        OK(rlock_sem_wait(sem));
    }
    AT_MOST(MOST_RELOCKS / 10, sleeps() - before);
    EXPECT(EAGAIN, rlock_sem_trywait(sem));
}

CASE(a_killed_overdue_waiter_delays_one_wait) {
    kill_process(start_overdue_process());
    check_permit_is_free_to_all();
}

CASE(a_stopped_overdue_waiter_delays_one_wait_and_is_served_later) {
    pid_t waiter = start_overdue_process();
    CHECK(kill(waiter, SIGSTOP) == 0);
    CHECK(waitpid(waiter, NULL, WUNTRACED) == waiter);
    check_permit_is_free_to_all();
    CHECK(kill(waiter, SIGCONT) == 0);
    OK(rlock_sem_post(sem));
    OK(join_process(waiter));
}

CASE(a_late_wait_takes_the_permit_that_an_overdue_waiter_left) {
    kill_process(start_overdue_process());
    OK(rlock_sem_post(sem));
    OK(rlock_sem_timedwait(sem, &LONG_AGO));
}

/* Only the first twelve bytes decide who gets a permit. The rest are hints for waiting. */
CASE(any_hints_are_safe) {
    set_up(1, 0);
    memset((char *)sem + 12, 0xff, sizeof *sem - 12);
    check_permit_is_free_to_all();
}

CASE(a_shared_semaphore_that_release_0_1_stored_keeps_its_permits) {
    int permits;
    for (int stored = 0; stored < 4; stored++) {
        set_up(1, 0);
        /* Twice the permits, or 1 for none and sleepers; then the credit, and "shared". */
        memcpy(sem, (uint64_t[]){stored ? 2 * stored : 1, 0x0107, 0, 0}, sizeof *sem);
        OK(rlock_sem_post(sem));
        OK(rlock_sem_getvalue(sem, &permits));
        EXPECT(stored + 1, permits);
        while (permits-- > 0) {
            OK(rlock_sem_wait(sem));
        }
        EXPECT(EAGAIN, rlock_sem_trywait(sem));
    }
}
