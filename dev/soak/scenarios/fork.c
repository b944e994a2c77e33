/* A thread forks with a lock held, while others wait for it, on a cond, or in once. The child goes
 * on using all three, with threads of its own. */
#include "../soak.h"

static struct lock lock;
static rlock_cond_t cond;
static rlock_once_t once;
static volatile bool once_ran;
static bool turn;

static void routine(void) {
    delay();
    once_ran = true;
}

static void enter_once(void) {
    OK(TWIN(once, &once, routine));
    CHECK(once_ran);
}

static void child_burst(int index) {
    lock_visit(&lock);
    enter_once();
    if (is_mutex(lock.kind) && index < 2) {
        lock_hold(&lock);
        while (turn != index) {
            cond_wait_by(&cond, &lock, (struct wait){.how = BLOCK});
        }
        turn = !turn;
        OK(TWIN(cond_signal, (void *)&cond));
        lock_release(&lock);
    }
}

static void verify(void) {
    lock_verify(&lock);
}

static void visit(void *unused) {
    (void)unused;
    lock_visit(&lock);
}

static _Noreturn void be_the_child(void) {
    /* Its first thread may come before the unlock. */
    if (one_in(2)) {
        pthread_t early = start_thread(visit, NULL);
        sleep_for(below(300000));
        lock_release(&lock);
        join_thread(early);
    } else {
        lock_release(&lock);
    }
    verify();
    run_team((struct work){.threads = 3, .burst = child_burst, .verify = verify, .bursts = 2});
    OK(TWIN(cond_destroy, (void *)&cond));
    _exit(0);
}

static void burst(int index) {
    if (index == 0) {
        dawdle();
        lock_hold(&lock);
        /* Often long enough for a waiter to reserve the lock. */
        sleep_for(below(1200000));
        pid_t child = start_process();
        if (child == 0) {
            be_the_child();
        }
        lock_release(&lock);
        join_process(child);
        return;
    }
    if (is_mutex(lock.kind) && one_in(2)) {
        lock_hold(&lock);
        cond_wait_by(&cond, &lock, timed_wait());
        lock_release(&lock);
    }
    dawdle();
    lock_visit(&lock);
    OK(TWIN(cond_signal, (void *)&cond));
    enter_once();
}

static void prepare(void) {
    once = RLOCK_ONCE_INIT;
    once_ran = false;
}

void soak_fork(void) {
    /* Locks that record their owner are left out: the thread has another id in the child. */
    lock_init(&lock, ONE_OF(ZEROED_MUTEX, NORMAL_MUTEX, ADAPTIVE_MUTEX, FUTEX_MUTEX, READERS_FIRST,
                            WRITERS_FIRST, SPIN_LOCK, TICKET_LOCK));
    lock_watch(&lock);
    WATCH(cond);
    WATCH(once);
    run_team((struct work){team_size(), burst, prepare, verify, 0});
}
