/* A waiter that does not run must not keep the others from a mutex that nobody holds. */
#include "locks.h"
#include "stepping.h"

#include <setjmp.h>

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static atomic_bool stopped;
static atomic_bool resume;

static int pass_through(void *unused) {
    (void)unused;
    OK(pthread_mutex_lock(&mutex));
    return CALL(pthread_mutex_unlock(&mutex));
}

static int pass_through_in_real_time(void *unused) {
    become_real_time(1);
    return pass_through(unused);
}

static void stop_here(int number) {
    (void)number;
    stopped = true;
    while (!resume) {
        usleep(1000);
    }
}

/* Leaves the mutex held, with a waiter that is stopped as a garbage collector would stop it. */
static void stop_a_waiter(struct task *waiter) {
    CHECK(signal(SIGUSR1, stop_here) != SIG_ERR);
    OK(pthread_mutex_lock(&mutex));
    start_blocked(waiter, pass_through, NULL);
    OK(pthread_kill(waiter->thread, SIGUSR1));
    AWAIT(stopped);
}

static void let_go(struct task *waiter) {
    resume = true;
    OK(join(waiter));
}

CASE(holder_locks_again_past_a_stopped_waiter) {
    struct task waiter;
    stop_a_waiter(&waiter);
    OK(pthread_mutex_unlock(&mutex));
    OK(pass_through(NULL));
    let_go(&waiter);
}

CASE(queue_moves_past_a_stopped_waiter) {
    struct task waiter;
    struct task others[3];
    stop_a_waiter(&waiter);
    start_all_blocked(others, COUNT(others), pass_through, NULL);
    OK(pthread_mutex_unlock(&mutex));
    join_all(others, COUNT(others));
    let_go(&waiter);
}

CASE(queue_moves_past_a_stopped_head) {
    struct task early[2];
    struct task head;
    struct task others[3];
    CHECK(signal(SIGUSR1, stop_here) != SIG_ERR);
    OK(pthread_mutex_lock(&mutex));
    start_all_blocked(early, COUNT(early), pass_through, NULL);
    start_blocked(&head, pass_through, NULL);
    start_all_blocked(others, COUNT(others), pass_through, NULL);
    OK(pthread_kill(head.thread, SIGUSR1));
    AWAIT(stopped);
    OK(pthread_mutex_unlock(&mutex));
    join_all(early, COUNT(early));
    join_all(others, COUNT(others));
    let_go(&head);
}

CASE(real_time_waiter_is_woken_by_the_unlock_itself) {
    struct task waiter;
    struct task urgent;
    pin_to_one_cpu();
    stop_a_waiter(&waiter);
    start_blocked(&urgent, pass_through_in_real_time, NULL);
    /* It shares our processor, so once woken it finishes before we go on. */
    OK(pthread_mutex_unlock(&mutex));
    CHECK(urgent.done);
    OK(join(&urgent));
    let_go(&waiter);
}

static struct lock lock;
static sigjmp_buf way_out;

static void jump_out(int number) {
    siglongjmp(way_out, number);
}

static int visit_until_lost(void *unused) {
    if (sigsetjmp(way_out, true) == 0) {
        pthread_setcanceltype(PTHREAD_CANCEL_ASYNCHRONOUS, NULL);
        while (!resume) {
            OK(visit(&lock));
            usleep(1);
        }
    }
    return unused != NULL;
}

static int release_and_use(void *unused) {
    OK(release(&lock));
    OK(try_visit(&lock));
    return visit(&lock) || unused != NULL;
}

enum fate { CANCELLED, JUMPS_OUT, STOPPED, FORKED_AWAY };

/* Batch threads on one CPU do not preempt their waker. So the waiter is passed over by each relock,
 * until it reserves the lock; and it takes the last wake with it. */
static void check_lock_outlives_its_waiter(enum fate fate) {
    struct task waiter;
    pin_to_one_cpu();
    OK(pthread_setschedparam(pthread_self(), SCHED_BATCH, &(struct sched_param){0}));
    CHECK(signal(SIGUSR1, fate == STOPPED ? stop_here : jump_out) != SIG_ERR);
    FOR_EACH(&lock, DEFAULT | FUTEX_MUTEX) {
        for (int relocks = 0; relocks < 4; relocks++) {
            resume = stopped = false;
            OK(acquire(&lock));
            start_blocked(&waiter, visit_until_lost, NULL);
            for (int i = 0; i < relocks; i++) {
                OK(release(&lock));
                OK(acquire(&lock));
                usleep(1500);
            }
            if (fate == FORKED_AWAY) {
                OK(join_process(start_process(release_and_use, NULL)));
                resume = true;
            } else {
                OK(fate == CANCELLED ? pthread_cancel(waiter.thread)
                                     : pthread_kill(waiter.thread, SIGUSR1));
            }
            OK(release(&lock));
            if (fate == STOPPED) {
                AWAIT(stopped);
            } else {
                EXPECT(fate == CANCELLED ? ECANCELED : 0, join(&waiter));
            }
            OK(try_visit(&lock));
            contend(&lock, 3, 100);
            if (fate == STOPPED) {
                let_go(&waiter);
            }
        }
    }
}

CASE(lock_outlives_a_waiter_that_is_cancelled) {
    check_lock_outlives_its_waiter(CANCELLED);
}

CASE(lock_outlives_a_waiter_that_leaves_by_longjmp) {
    check_lock_outlives_its_waiter(JUMPS_OUT);
}

CASE(lock_outlives_a_waiter_that_stays_in_a_signal_handler) {
    check_lock_outlives_its_waiter(STOPPED);
}

CASE(lock_outlives_a_waiter_that_is_lost_in_a_fork) {
    check_lock_outlives_its_waiter(FORKED_AWAY);
}

static void jump_out_on_the_last_step(void) {
    if (steps_left == 0) {
        jump_out(1);
    }
}

static int wait_for_some_steps(void *steps) {
    if (sigsetjmp(way_out, true) == 0) {
        begin_stepping(*(int *)steps, jump_out_on_the_last_step);
        FAIL("took a lock that is held", acquire(&lock));
    }
    return 0;
}

CASE_IN(GLIBC | PRELOAD, sleepers_outlive_a_waiter_that_leaves_in_mid_call) {
    struct task early, leaver, late;
    bool has_slept = false;
#ifndef __x86_64__
    skip("only x86-64 can step");
#endif
    CHECK(signal(SIGUSR1, jump_out) != SIG_ERR);
    init_lock(&lock, DEFAULT);
    /* Each try steps from the start of the call, so the stride grows to keep the case short. */
    for (int steps = 1; !has_slept; steps += 1 + steps / 32) {
        OK(acquire(&lock));
        start_blocked(&early, visit, &lock);
        start(&leaver, wait_for_some_steps, &steps);
        AWAIT(leaver.done || (has_slept = is_asleep(leaver.tid) && steps_left < steps));
        end_stepping();
        if (has_slept) {
            OK(pthread_kill(leaver.thread, SIGUSR1));
        }
        OK(join(&leaver));
        start_blocked(&late, visit, &lock);
        OK(release(&lock));
        OK(join(&early));
        OK(join(&late));
    }
}
