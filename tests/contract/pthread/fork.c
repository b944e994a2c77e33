/* The child of a fork goes on using locks for which the parent's threads were waiting. */
#include "gate.h"

static struct lock lock;

static int release_and_contend(void *unused) {
    (void)unused;
    OK(release(&lock));
    OK(visit(&lock));
    contend(&lock, 4, 1000);
    if (lock.kind & SLEEPING) {
        struct task waiters[3];
        OK(acquire(&lock));
        start_all_blocked(waiters, COUNT(waiters), visit, &lock);
        OK(release(&lock));
        join_all(waiters, COUNT(waiters));
    }
    return 0;
}

static atomic_bool stop;

static int visit_until_stopped(void *unused) {
    (void)unused;
    while (!stop) {
        OK(visit(&lock));
    }
    return 0;
}

/* Returns once they run: a starting thread can hold a lock of AddressSanitizer's, which the child
 * of a fork would inherit. */
static void start_visitors(struct task *tasks, int count) {
    start_all(tasks, count, visit_until_stopped, NULL);
    for (int i = 0; i < count; i++) {
        AWAIT(tasks[i].tid != 0);
    }
}

/* Each round overtakes the waiters for longer, so that the fork finds them spinning, asleep, just
 * woken, or starved and due to go next. */
static void check_fork_with_waiters(int (*first_waiter)(void *)) {
    for (int round = 0; round < 6; round++) {
        struct task waiters[3];
        stop = false;
        OK(acquire(&lock));
        start(&waiters[0], first_waiter, &lock);
        start_visitors(waiters + 1, 2);
        for (int i = 0; i < round; i++) {
            usleep(700);
            OK(release(&lock));
            OK(acquire(&lock));
        }
        usleep(round % 2 * 2000);
        pid_t child = start_process(release_and_contend, NULL);
        stop = true;
        OK(release(&lock));
        join_all(waiters, COUNT(waiters));
        OK(join_process(child));
    }
}

CASE(child_unlocks_and_reuses_a_mutex_that_had_waiters) {
    FOR_EACH(&lock, OWNERLESS | SPIN | FUTEX_MUTEX | SMALL_SPIN | TICKET) {
        check_fork_with_waiters(visit_until_stopped);
    }
}

CASE_IN(OURS, child_unlocks_and_reuses_a_write_lock_that_had_waiters) {
    FOR_EACH(&lock, RWLOCKS) {
        check_fork_with_waiters(visit_to_read);
    }
}

CASE_IN(OURS, child_reads_past_its_parents_preferred_writer) {
    struct task writer;
    init_lock(&lock, WRITER_FIRST_RWLOCK);
    OK(pthread_rwlock_rdlock(&lock.rwlock));
    start_blocked(&writer, visit, &lock);
    EXPECT(EBUSY, try_visit_to_read(&lock));
    OK(join_process(start_process(try_visit_to_read, &lock)));
    OK(join_process(start_process(visit_to_read, &lock)));
    OK(release(&lock));
    OK(join(&writer));
}

CASE_IN(OURS, child_unlocks_and_reuses_a_read_lock_that_had_waiters) {
    struct task writers[2];
    FOR_EACH(&lock, RWLOCKS) {
        OK(pthread_rwlock_rdlock(&lock.rwlock));
        start_all_blocked(writers, COUNT(writers), visit, &lock);
        pid_t child = fork_child();
        if (child == 0) {
            OK(release(&lock));
            OK(visit_to_read(&lock));
            OK(acquire(&lock));
            _exit(release_and_contend(NULL));
        }
        OK(join_process(child));
        OK(release(&lock));
        join_all(writers, COUNT(writers));
    }
}

static void before_fork(void) {
    OK(acquire(&lock));
}

static void after_fork(void) {
    OK(release(&lock));
    OK(visit(&lock));
}

static int contend_in_child(void *unused) {
    (void)unused;
    contend(&lock, 3, 500);
    return 0;
}

CASE(atfork_handlers_guard_a_busy_mutex) {
    struct task users[3];
    CHECK(pthread_atfork(before_fork, after_fork, after_fork) == 0);
    init_lock(&lock, DEFAULT);
    start_visitors(users, COUNT(users));
    for (int i = 0; i < 15; i++) {
        OK(join_process(start_process(contend_in_child, NULL)));
    }
    stop = true;
    join_all(users, COUNT(users));
}

static int fail_to_release_and_start_afresh(void *unused) {
    EXPECT(EPERM, release(&lock));
    EXPECT(EBUSY, try_acquire(&lock));
    init_lock(&lock, lock.kind);
    OK(acquire(&lock));
    return release_and_contend(unused);
}

CASE(child_does_not_own_its_parents_mutex_but_can_initialise_it_again) {
    struct task waiters[2];
    FOR_EACH(&lock, OWNED) {
        OK(acquire(&lock));
        start_all_blocked(waiters, COUNT(waiters), visit, &lock);
        OK(join_process(start_process(fail_to_release_and_start_afresh, NULL)));
        OK(release(&lock));
        join_all(waiters, COUNT(waiters));
    }
}

static struct gate gate = {.lock.kind = DEFAULT};

static int use_gate(void *unused) {
    (void)unused;
    for (int i = 0; i < 4; i++) {
        check_signal_wakes_a_waiter(&gate);
    }
    OK(pthread_cond_broadcast(&gate.cond));
    check_signal_wakes_a_waiter(&gate);
    return pthread_cond_destroy(&gate.cond);
}

static int initialise_and_use_gate(void *unused) {
    OK(pthread_cond_init(&gate.cond, NULL));
    return use_gate(unused);
}

static void check_fork_with_cond_waiters(int (*in_child)(void *)) {
    struct task waiters[2];
    start_waiter(&waiters[0], pass_gate, &gate);
    start_waiter(&waiters[1], pass_gate, &gate);
    await_asleep(&waiters[0]);
    await_asleep(&waiters[1]);
    OK(join_process(start_process(in_child, NULL)));
    OK(pthread_cond_broadcast(&gate.cond));
    join_all(waiters, COUNT(waiters));
}

CASE(child_initialises_again_a_cond_that_had_waiters) {
    check_fork_with_cond_waiters(initialise_and_use_gate);
}

CASE_IN(OURS, childs_signals_are_not_spent_on_its_parents_waiters) {
    check_fork_with_cond_waiters(use_gate);
}

static pthread_barrier_t barrier;

static int cross(void *unused) {
    (void)unused;
    return pthread_barrier_wait(&barrier) > 0;
}

static int initialise_and_cross(void *unused) {
    struct task waiter;
    OK(pthread_barrier_init(&barrier, NULL, 2));
    start_blocked(&waiter, cross, NULL);
    OK(cross(unused));
    return join(&waiter);
}

CASE(child_initialises_again_a_barrier_that_had_a_waiter) {
    struct task waiter;
    OK(pthread_barrier_init(&barrier, NULL, 2));
    start_blocked(&waiter, cross, NULL);
    OK(join_process(start_process(initialise_and_cross, NULL)));
    CHECK(!waiter.done);
    OK(cross(NULL));
    OK(join(&waiter));
}

static pthread_once_t interrupted_once = PTHREAD_ONCE_INIT;
static atomic_bool is_inside_once;

static void stay_inside_once(void) {
    while (!atomic_exchange(&is_inside_once, true)) {
        pause();
    }
}

static int run_interrupted_once(void *unused) {
    (void)unused;
    return pthread_once(&interrupted_once, stay_inside_once);
}

static int in_a_new_pid_namespace(int (*body)(void *)) {
    if (unshare(CLONE_NEWPID) != 0 && unshare(CLONE_NEWUSER | CLONE_NEWPID) != 0) {
        return 77;
    }
    return join_process(start_process(body, NULL));
}

static int fork_as_process_1_during_once(void *unused) {
    struct task runner;
    EXPECT(1, getpid());
    start_blocked(&runner, run_interrupted_once, unused);
    return in_a_new_pid_namespace(run_interrupted_once);
}

CASE(child_with_its_parents_process_id_is_known_as_a_child) {
    int result = in_a_new_pid_namespace(fork_as_process_1_during_once);
    if (result == 77) {
        skip("pid namespaces are not permitted");
    }
    OK(result);
}
