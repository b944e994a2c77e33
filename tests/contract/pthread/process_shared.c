/* Objects in memory that processes share, also with a process that runs on plain glibc. */
#include "gate.h"

enum { ROUNDS = 5000, TURNS = 200, SHARED_FD = 100 };

static struct {
    struct gate gate;
    struct lock rwlock;
    struct lock spin;
    pthread_barrier_t barrier;
    int turn;
    atomic_bool ready;
} *shared;

static void map_shared(void) {
    shared = mmap(NULL, sizeof *shared, PROT_READ | PROT_WRITE, MAP_SHARED, SHARED_FD, 0);
    CHECK(shared != MAP_FAILED);
}

static void create_shared(void) {
    CHECK(dup2(memfd_create("locks", 0), SHARED_FD) == SHARED_FD);
    CHECK(ftruncate(SHARED_FD, sizeof *shared) == 0);
    map_shared();
}

static void init_shared_cond(pthread_cond_t *cond) {
    pthread_condattr_t attr;
    OK(pthread_condattr_init(&attr));
    OK(pthread_condattr_setpshared(&attr, PTHREAD_PROCESS_SHARED));
    OK(pthread_condattr_setclock(&attr, CLOCK_MONOTONIC));
    OK(pthread_cond_init(cond, &attr));
}

static void init_shared_mutex(struct lock *lock, enum kind kind, int type) {
    pthread_mutexattr_t attr;
    OK(pthread_mutexattr_init(&attr));
    OK(pthread_mutexattr_setpshared(&attr, PTHREAD_PROCESS_SHARED));
    OK(pthread_mutexattr_settype(&attr, type));
    OK(pthread_mutex_init(&lock->mutex, &attr));
    lock->kind = kind;
}

static void init_objects(void) {
    init_shared_mutex(&shared->gate.lock, DEFAULT, PTHREAD_MUTEX_DEFAULT);
    init_shared_cond(&shared->gate.cond);

    pthread_rwlockattr_t rwlock_attr;
    OK(pthread_rwlockattr_init(&rwlock_attr));
    OK(pthread_rwlockattr_setpshared(&rwlock_attr, PTHREAD_PROCESS_SHARED));
    OK(pthread_rwlock_init(&shared->rwlock.rwlock, &rwlock_attr));
    shared->rwlock.kind = RWLOCK;

    pthread_barrierattr_t barrier_attr;
    OK(pthread_barrierattr_init(&barrier_attr));
    OK(pthread_barrierattr_setpshared(&barrier_attr, PTHREAD_PROCESS_SHARED));
    OK(pthread_barrier_init(&shared->barrier, &barrier_attr, 2));

    OK(pthread_spin_init(&shared->spin.spin, PTHREAD_PROCESS_SHARED));
    shared->spin.kind = SPIN;
    shared->ready = true;
}

static void meet(void) {
    int result = CALL(pthread_barrier_wait(&shared->barrier));
    CHECK(result == 0 || result == PTHREAD_BARRIER_SERIAL_THREAD);
}

static void count_together(struct lock *lock) {
    meet();
    for (int i = 0; i < ROUNDS; i++) {
        OK(acquire(lock));
        increment_slowly(&lock->guarded);
        if (lock->kind != SPIN && i % 256 == 0) {
            usleep(1);
        }
        OK(release(lock));
        if (lock->kind == RWLOCK) {
            OK(visit_to_read(lock));
        }
    }
    meet();
    CHECK(lock->guarded == 2 * ROUNDS);
}

/* Both processes run this, one as side 0 and one as side 1. */
static void work_together(int side) {
    AWAIT(shared->ready);
    count_together(&shared->gate.lock);
    count_together(&shared->rwlock);
    for (int i = 0; i < TURNS; i++) {
        OK(acquire(&shared->gate.lock));
        while (shared->turn % 2 != side) {
            OK(pthread_cond_wait(&shared->gate.cond, &shared->gate.lock.mutex));
        }
        EXPECT(2 * i + side, shared->turn++);
        OK(i % 2 ? pthread_cond_signal(&shared->gate.cond)
                 : pthread_cond_broadcast(&shared->gate.cond));
        OK(release(&shared->gate.lock));
    }
}

/* The other process maps the objects afresh, at another address. */

CASE_IN(BY_NAME, peer) {
    map_shared();
    work_together(1);
}

CASE_IN(BY_NAME, peer_that_initialises) {
    map_shared();
    init_objects();
    work_together(1);
}

CASE_IN(BY_NAME, spinning_peer) {
    map_shared();
    OK(try_visit(&shared->spin));
    shared->spin.guarded = 0;
    count_together(&shared->spin);
}

static int exec_this_program(void *case_name) {
    return execl("/proc/self/exe", "peer", case_name, NULL);
}

static int exec_on_glibc(void *case_name) {
    unsetenv("LD_PRELOAD");
    return execl(getenv("PLAIN_PROGRAM"), "peer", case_name, NULL);
}

static void check_with(int (*exec)(void *), char *case_name) {
    pid_t other = start_process(exec, case_name);
    work_together(0);
    OK(join_process(other));
    OK(pthread_cond_destroy(&shared->gate.cond));
    OK(pthread_barrier_destroy(&shared->barrier));
    OK(destroy(&shared->gate.lock));
    OK(destroy(&shared->rwlock));
}

CASE(objects_are_shared_with_another_process) {
    create_shared();
    init_objects();
    check_with(exec_this_program, "peer");
}

CASE_IN(OURS, objects_are_shared_with_a_process_on_glibc) {
    create_shared();
    init_objects();
    check_with(exec_on_glibc, "peer");
}

CASE_IN(OURS, objects_that_a_process_on_glibc_initialised_work) {
    create_shared();
    check_with(exec_on_glibc, "peer_that_initialises");
}

static void check_spin_with(int (*exec)(void *)) {
    create_shared();
    init_objects();
    pid_t other = start_process(exec, "spinning_peer");
    count_together(&shared->spin);
    OK(join_process(other));
}

CASE(spin_lock_is_shared_with_another_process) {
    check_spin_with(exec_this_program);
}

CASE_IN(PRELOAD | REBUILT, spin_lock_is_shared_with_a_process_on_glibc) {
    check_spin_with(exec_on_glibc);
}

CASE(shared_mutex_keeps_its_type) {
    struct lock *lock = map(sizeof *lock, MAP_SHARED);
    init_shared_mutex(lock, RECURSIVE, PTHREAD_MUTEX_RECURSIVE);
    OK(acquire(lock));
    OK(visit(lock));
    EXPECT(EPERM, join_process(start_process(release, lock)));
    EXPECT(EBUSY, join_process(start_process(try_visit, lock)));
    EXPECT(ETIMEDOUT, join_process(start_process(visit_within_a_millisecond, lock)));
    EXPECT(EBUSY, destroy(lock));
    OK(release(lock));
    OK(destroy(lock));

    init_shared_mutex(lock, ERRORCHECK, PTHREAD_MUTEX_ERRORCHECK);
    OK(acquire(lock));
    EXPECT(EDEADLK, acquire(lock));
    EXPECT(EPERM, join_process(start_process(release, lock)));
}

CASE(timed_calls_work_on_a_shared_rwlock) {
    create_shared();
    init_objects();
    OK(read_by(&shared->rwlock, TIMED_CALL, &LONG_AGO));
    OK(read_by(&shared->rwlock, CLOCK_MONOTONIC, &LONG_AGO));
    OK(join_process(start_process(try_visit_to_read, &shared->rwlock)));
    EXPECT(EBUSY, join_process(start_process(try_visit, &shared->rwlock)));
    EXPECT(ETIMEDOUT, join_process(start_process(visit_within_a_millisecond, &shared->rwlock)));
    EXPECT(ETIMEDOUT, acquire_by(&shared->rwlock, TIMED_CALL, &LONG_AGO));
}

static const clockid_t CLOCKS[] = {CLOCK_REALTIME, CLOCK_MONOTONIC};

static int time_out_on_each_clock(void *argument) {
    struct lock *lock = argument;
    for (int i = 0; i < COUNT(CLOCKS); i++) {
        struct timespec deadline = after(CLOCKS[i], 5 * MILLISECOND);
        EXPECT(ETIMEDOUT, acquire_by(lock, CLOCKS[i], &deadline));
        CHECK(now(CLOCKS[i]) >= nanoseconds(deadline));
        if (lock->kind == RWLOCK) {
            deadline = after(CLOCKS[i], 5 * MILLISECOND);
            EXPECT(ETIMEDOUT, read_by(lock, CLOCKS[i], &deadline));
            CHECK(now(CLOCKS[i]) >= nanoseconds(deadline));
        }
    }
    EXPECT(EINVAL, acquire_by(lock, CLOCK_THREAD_CPUTIME_ID, &LONG_AGO));
    return 0;
}

CASE(clock_calls_on_shared_objects_end_at_their_deadline) {
    create_shared();
    init_objects();
    for (int i = 0; i < COUNT(CLOCKS); i++) {
        struct timespec deadline = after(CLOCKS[i], 5 * MILLISECOND);
        EXPECT(ETIMEDOUT, pass_gate_by(&shared->gate, CLOCKS[i], &deadline));
        CHECK(now(CLOCKS[i]) >= nanoseconds(deadline));
    }
    OK(acquire(&shared->gate.lock));
    OK(join_process(start_process(time_out_on_each_clock, &shared->gate.lock)));
    OK(acquire(&shared->rwlock));
    OK(join_process(start_process(time_out_on_each_clock, &shared->rwlock)));
}

CASE(shared_cond_works_with_a_private_mutex) {
    static struct gate gate;
    struct task waiter;
    struct task contender;
    init_shared_cond(&gate.cond);
    FOR_EACH(&gate.lock, MUTEXES) {
        check_signal_wakes_a_waiter(&gate);
        struct timespec deadline = after(CLOCK_MONOTONIC, 2 * MILLISECOND);
        EXPECT(ETIMEDOUT, pass_gate_by(&gate, TIMED_CALL, &deadline));
        CHECK(now(CLOCK_MONOTONIC) >= nanoseconds(deadline));

        /* The wait must wake a thread that sleeps on the mutex, and queue behind a holder. */
        OK(acquire(&gate.lock));
        start_blocked(&contender, visit, &gate.lock);
        while (!contender.done) {
            deadline = after(CLOCK_REALTIME, MILLISECOND);
            EXPECT(ETIMEDOUT, wait_by(&gate.cond, &gate.lock.mutex, CLOCK_REALTIME, &deadline));
        }
        OK(release(&gate.lock));
        OK(join(&contender));
        start_waiter(&waiter, pass_gate, &gate);
        OK(acquire(&gate.lock));
        OK(pthread_cond_broadcast(&gate.cond));
        await_asleep(&waiter);
        OK(release(&gate.lock));
        OK(join(&waiter));
        OK(destroy(&gate.lock));
    }
    OK(pthread_cond_destroy(&gate.cond));
}

/* The signal comes as soon as the mutex is free, so the wait must have begun by then. */
static int take_turns(void *argument) {
    struct gate *gate = argument;
    int side = gate->arrived++;
    for (int i = 0; i < 2000; i++) {
        OK(acquire(&gate->lock));
        while (gate->lock.guarded % 2 != side) {
            OK(pthread_cond_wait(&gate->cond, &gate->lock.mutex));
        }
        gate->lock.guarded++;
        OK(release(&gate->lock));
        OK(pthread_cond_signal(&gate->cond));
    }
    return 0;
}

CASE(shared_cond_with_a_private_mutex_loses_no_signal) {
    static struct gate gate = {.lock.kind = DEFAULT};
    init_shared_cond(&gate.cond);
    in_threads(2, take_turns, &gate);
    CHECK(gate.lock.guarded == 4000);
}

CASE(private_cond_works_with_a_shared_mutex) {
    static struct gate gate;
    init_shared_mutex(&gate.lock, ERRORCHECK, PTHREAD_MUTEX_ERRORCHECK);
    EXPECT(EPERM, pthread_cond_wait(&gate.cond, &gate.lock.mutex));
    check_signal_wakes_a_waiter(&gate);
    EXPECT(ETIMEDOUT, pass_gate_by(&gate, TIMED_CALL, &LONG_AGO));
    OK(destroy(&gate.lock));
}

static pid_t start_blocked_process(int (*body)(void *), void *argument) {
    pid_t child = start_process(body, argument);
    AWAIT(is_asleep(child));
    return child;
}

CASE(others_go_on_when_a_waiting_process_is_killed) {
    create_shared();
    init_objects();
    OK(acquire(&shared->gate.lock));
    pid_t victim = start_blocked_process(visit, &shared->gate.lock);
    pid_t survivor = start_blocked_process(visit, &shared->gate.lock);
    kill_process(victim);
    OK(release(&shared->gate.lock));
    OK(join_process(survivor));

    victim = start_blocked_process(pass_gate, &shared->gate);
    survivor = start_blocked_process(pass_gate, &shared->gate);
    kill_process(victim);
    OK(pthread_cond_broadcast(&shared->gate.cond));
    OK(join_process(survivor));
}

CASE(spin_lock_outlives_a_process_that_is_killed_while_it_spins) {
    struct lock *lock = map(sizeof *lock, MAP_SHARED);
    clockid_t clock;
    lock->kind = SPIN;
    OK(pthread_spin_init(&lock->spin, PTHREAD_PROCESS_SHARED));
    OK(acquire(lock));
    pid_t victim = start_process(visit, lock);
    pid_t survivor = start_process(visit, lock);
    OK(clock_getcpuclockid(victim, &clock));
    AWAIT(now(clock) > 3 * MILLISECOND);
    kill_process(victim);
    OK(release(lock));
    OK(join_process(survivor));
    CHECK(lock->guarded == 1);
}
