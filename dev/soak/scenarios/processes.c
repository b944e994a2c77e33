/* Objects in shared memory, used by processes that end normally or are killed. */
#include "../soak.h"

#include <signal.h>
#include <sys/wait.h>

static struct {
    struct lock lock;
    rlock_sem_t sem;
    atomic_int victims_permits;
} *shared;

static int threads;

static void set_up(enum kind kind) {
    shared = map_memory(sizeof *shared, true);
    lock_init(&shared->lock, kind);
    lock_watch(&shared->lock);
    OK(CALL(sem_init, &shared->sem, 1, 0));
    WATCH(shared->sem);
    threads = 2 + below(4);
}

static void visit_from_a_process(int index) {
    pid_t child = index % 2 ? start_process() : -1;
    for (int i = 0; i < 4; i++) {
        lock_visit(&shared->lock);
    }
    if (child == 0) {
        OK(CALL(sem_post, &shared->sem));
        _exit(0);
    }
    if (child > 0) {
        OK(CALL(sem_wait, &shared->sem));
        join_process(child);
    }
}

static void verify_shared(void) {
    lock_verify(&shared->lock);
    EQUAL(CALL(sem_trywait, &shared->sem), EAGAIN);
}

void soak_shared(void) {
    set_up(ONE_OF(SHARED_MUTEX, ROBUST_INHERITING_MUTEX, ROBUST_MUTEX, SHARED_RWLOCK, SPIN_LOCK));
    run_team((struct work){threads, visit_from_a_process, NULL, verify_shared, 0});
}

/* Only EOWNERDEAD excuses a half-made update. The waits are timed: the mutex is libc's, and a
 * waiter that is killed just after its wake can take that wake with it. */
static void update_robustly(void) {
    struct lock *lock = &shared->lock;
    struct wait wait;
    int result;
    do {
        wait = timed_wait();
        result = TWIN(mutex_clocklock, (void *)lock, wait.clock, &wait.deadline);
    } while (result != EOWNERDEAD && !granted(result, &wait, 0));
    if (result == EOWNERDEAD) {
        count(DEAD_OWNERS);
        lock->holder = 0;
        lock->expected = lock->updates;
        OK(TWIN(mutex_consistent, (void *)lock));
    }
    EQUAL(lock->updates, lock->expected);
    lock_update(lock);
    lock_release(lock);
}

static _Noreturn void be_the_victim(void) {
    bool waits = one_in(2);
    for (;;) {
        update_robustly();
        if (waits) {
            OK(CALL(sem_wait, &shared->sem));
            shared->victims_permits++;
        }
    }
}

static void post(int permits) {
    for (int i = 0; i < permits; i++) {
        OK(CALL(sem_post, &shared->sem));
    }
}

static void start_and_kill(void) {
    pid_t victim = start_process();
    if (victim == 0) {
        be_the_victim();
    }
    int early = below(threads);
    sleep_for(below(1500000));
    post(early);
    dawdle();
    OK(kill(victim, SIGKILL));
    int status;
    EQUAL(TEMP_FAILURE_RETRY(waitpid(victim, &status, 0)), victim);
    EQUAL(status, SIGKILL);
    count(KILLS);
    /* One for each other thread, and one that the victim may have taken and not counted. */
    post(threads - early + shared->victims_permits);
}

static void survive(int index) {
    if (index == 0) {
        start_and_kill();
    } else {
        update_robustly();
        OK(CALL(sem_wait, &shared->sem));
    }
    update_robustly();
}

static void verify_killed(void) {
    lock_verify(&shared->lock);
    CALL(sem_trywait, &shared->sem);
    EQUAL(CALL(sem_trywait, &shared->sem), EAGAIN);
    shared->victims_permits = 0;
}

void soak_killed(void) {
    set_up(ONE_OF(ROBUST_INHERITING_MUTEX, ROBUST_MUTEX));
    run_team((struct work){.threads = threads, .burst = survive, .verify = verify_killed});
}
