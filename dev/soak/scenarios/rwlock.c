/* Readers beside writers: they never overlap, and nobody is left asleep on a free lock. */
#include "../soak.h"

static struct lock lock;
static atomic_int readers;
static atomic_int left_behind; /* read locks for any thread to release */
static unsigned writers_in_hundred;

static bool take_to_read(struct wait wait) {
    int result = WAIT_BY(TWIN, &wait, (void *)&lock, rwlock_rdlock, rwlock_tryrdlock,
                         rwlock_timedrdlock, rwlock_clockrdlock);
    return granted(result, &wait, EBUSY);
}

/* Offers this thread's read lock, then releases all that are on offer: some, one or none. */
static void swap_holds(void) {
    left_behind++;
    dawdle();
    for (int holds = atomic_exchange(&left_behind, 0); holds > 0; holds--) {
        lock_release(&lock);
    }
}

static void read_once(void) {
    if (!take_to_read(any_wait())) {
        return;
    }
    readers++;
    long updates = lock.updates;
    EQUAL(lock.holder, 0);
    dawdle();
    if (lock.kind == READERS_FIRST && one_in(3)) {
        CHECK(take_to_read(any_wait()));
        lock_release(&lock);
    }
    EQUAL(lock.updates, updates);
    readers--;
    if (lock.kind != SHARED_RWLOCK && one_in(8)) {
        swap_holds();
    } else {
        lock_release(&lock);
    }
}

static void write_once(void) {
    if (lock_take(&lock, any_wait())) {
        EQUAL(readers, 0);
        lock_update(&lock);
        EQUAL(TWIN(rwlock_rdlock, (void *)&lock), EDEADLK);
        EQUAL(readers, 0);
        lock_release(&lock);
    }
}

static void burst(int index) {
    (void)index;
    for (int left = 1 + below(one_in(8) ? 40 : 3); left > 0; left--) {
        if (below(100) < writers_in_hundred) {
            write_once();
        } else {
            read_once();
        }
    }
}

static void verify(void) {
    CHECK(take_to_read((struct wait){.how = TRY}));
    lock_release(&lock);
    lock_verify(&lock);
}

void soak_rwlock(void) {
    lock_init(&lock, one_in(10) ? SHARED_RWLOCK : ONE_OF(READERS_FIRST, WRITERS_FIRST));
    lock_watch(&lock);
    /* Few writers, so that readers use slots, or many. */
    writers_in_hundred = one_in(2) ? 1 + below(10) : 10 + below(81);
    run_team((struct work){.threads = team_size(), .burst = burst, .verify = verify});
    lock_destroy(&lock);
}
