/* Waits that can only time out. They must all end, and leave nothing behind in the object. */
#include "../soak.h"

static struct lock lock;
static rlock_sem_t sem;

static void burst(int index) {
    (void)index;
    CHECK(!lock_take(&lock, timed_wait()));
    struct wait wait = timed_wait();
    CHECK(!granted(CALL(sem_clockwait, &sem, wait.clock, &wait.deadline), &wait, 0));
}

void soak_time_outs(void) {
    lock_init(&lock, below(FUTEX_MUTEX + 1));
    lock_watch(&lock);
    OK(CALL(sem_init, &sem, one_in(2), 0));
    WATCH(sem);
    lock_hold(&lock);
    run_team((struct work){.threads = team_size(), .burst = burst});
    lock_release(&lock);
    lock_verify(&lock);
}
