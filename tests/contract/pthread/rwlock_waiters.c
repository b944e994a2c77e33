/* A reader-writer lock's waiters: one that stops blocks nobody, and a crowd needs few wakes. */
#include "locks.h"

#include <setjmp.h>

static struct lock lock;
static atomic_bool stopped;
static atomic_bool resume;
static sigjmp_buf way_out;

static void stop_here(int number) {
    for (stopped = number; !resume;) {
        usleep(1000);
    }
    stopped = false;
}

static void jump_out(int number) {
    siglongjmp(way_out, number);
}

static int (*waiters_call)(void *);

static int visit_until_lost(void *unused) {
    if (sigsetjmp(way_out, true) == 0) {
        while (!resume) {
            OK(waiters_call(&lock));
            usleep(1);
        }
    }
    return unused != NULL;
}

static int use_in_every_way(void *unused) {
    OK(try_visit(&lock));
    OK(pthread_rwlock_rdlock(&lock.rwlock));
    OK(in_another_thread(try_visit_to_read, &lock));
    OK(release(&lock));
    contend(&lock, 3, 100);
    return unused != NULL;
}

static int release_and_use(void *unused) {
    OK(release(&lock));
    return use_in_every_way(unused);
}

enum fate { JUMPS_OUT, STOPPED, FORKED_AWAY };

/* Batch threads on one CPU do not preempt their waker, so each relock passes the waiter over. */
static void check_lock_outlives(enum fate fate, int relocks) {
    struct task waiter, sleepers[2];
    resume = stopped = false;
    OK(acquire(&lock));
    start_blocked(&waiter, visit_until_lost, NULL);
    for (int i = 0; i < relocks; i++) {
        OK(release(&lock));
        OK(acquire(&lock));
        usleep(1500);
    }
    await_asleep(&waiter);
    start_blocked(&sleepers[0], visit_to_read, &lock);
    start_blocked(&sleepers[1], visit, &lock);
    if (fate == FORKED_AWAY) {
        OK(join_process(start_process(release_and_use, NULL)));
    } else {
        OK(pthread_kill(waiter.thread, SIGUSR1));
        AWAIT(stopped || waiter.done);
    }
    OK(release(&lock));
    join_all(sleepers, COUNT(sleepers));
    if (fate != FORKED_AWAY) {
        OK(use_in_every_way(NULL));
    }
    resume = true;
    OK(join(&waiter));
}

static void check_lock_outlives_its_waiters(enum fate fate) {
    pin_to_one_cpu();
    OK(pthread_setschedparam(pthread_self(), SCHED_BATCH, &(struct sched_param){0}));
    CHECK(signal(SIGUSR1, fate == STOPPED ? stop_here : jump_out) != SIG_ERR);
    FOR_EACH(&lock, RWLOCKS) {
        for (int round = 0; round < 6; round++) {
            waiters_call = round % 2 ? visit : visit_to_read;
            check_lock_outlives(fate, round / 2);
        }
    }
}

/* glibc hands the lock to some of these waiters. */
CASE_IN(OURS, lock_outlives_a_waiter_that_leaves_by_longjmp) {
    check_lock_outlives_its_waiters(JUMPS_OUT);
}

CASE_IN(OURS, lock_outlives_a_waiter_that_stays_in_a_signal_handler) {
    check_lock_outlives_its_waiters(STOPPED);
}

CASE_IN(OURS, lock_outlives_a_waiter_that_is_lost_in_a_fork) {
    check_lock_outlives_its_waiters(FORKED_AWAY);
}

CASE(collector_locks_again_past_a_writer_that_it_stopped) {
    struct task writer;
    CHECK(signal(SIGUSR1, stop_here) != SIG_ERR);
    init_lock(&lock, RWLOCK);
    OK(acquire(&lock));
    start_blocked(&writer, visit, &lock);
    for (int collection = 0; collection < 5; collection++) {
        await_asleep(&writer);
        usleep(3000); /* long enough for any rule against starvation to favour the writer */
        resume = false;
        OK(pthread_kill(writer.thread, SIGUSR1));
        AWAIT(stopped);
        OK(release(&lock));
        OK(acquire(&lock));
        resume = true;
        AWAIT(!stopped);
    }
    OK(release(&lock));
    OK(join(&writer));
}

CASE(reader_that_comes_straight_back_lets_a_preferred_writer_go_first) {
    struct task writer;
    init_lock(&lock, WRITER_FIRST_RWLOCK);
    for (int round = 0; round < 12; round++) {
        lock.guarded = 0;
        OK(pthread_rwlock_rdlock(&lock.rwlock));
        start_blocked(&writer, visit, &lock);
        int64_t before = now(CLOCK_MONOTONIC);
        OK(release(&lock));
        OK(pthread_rwlock_rdlock(&lock.rwlock));
        /* The reader may go first if the writer has had some milliseconds, and got no CPU. */
        CHECK(lock.guarded != 0 || now(CLOCK_MONOTONIC) - before > MILLISECOND);
        OK(release(&lock));
        OK(join(&writer));
    }
}

enum { CROWD = 400 };
static atomic_long sleeps;

static long own_sleeps(void) {
    struct rusage usage;
    CHECK(getrusage(RUSAGE_THREAD, &usage) == 0);
    return usage.ru_nvcsw;
}

static int visit_and_count_sleeps(void *writes) {
    long before = own_sleeps();
    OK(writes ? acquire(&lock) : pthread_rwlock_rdlock(&lock.rwlock));
    sleeps += own_sleeps() - before;
    /* Long enough that a thread which is woken in vain sleeps again. */
    usleep(50);
    return release(&lock);
}

CASE(crowd_is_served_with_a_few_sleeps_each) {
    static struct task tasks[CROWD];
    FOR_EACH(&lock, RWLOCKS) {
        sleeps = 0;
        OK(acquire(&lock));
        for (int i = 0; i < CROWD; i++) {
            start(&tasks[i], visit_and_count_sleeps, i % 2 ? &lock : NULL);
        }
        for (int i = 0; i < CROWD; i++) {
            await_asleep(&tasks[i]);
        }
        OK(release(&lock));
        join_all(tasks, CROWD);
        AT_MOST(4 * CROWD, sleeps);
    }
}
