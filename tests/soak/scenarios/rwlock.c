/* Readers beside writers: they never overlap, and nobody is left asleep on a free lock. */
#include "../soak.h"

static struct lock lock;
static atomic_int readers;
static unsigned writers_in_ten;

static bool take_to_read(struct wait wait) {
    int result = WAIT_BY(TWIN, &wait, (void *)&lock, rwlock_rdlock, rwlock_tryrdlock,
                         rwlock_timedrdlock, rwlock_clockrdlock);
    return granted(result, &wait, EBUSY);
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
    lock_release(&lock);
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
        if (below(10) < writers_in_ten) {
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
    writers_in_ten = 1 + below(9);
    run_team((struct work){.threads = team_size(), .burst = burst, .verify = verify});
    lock_destroy(&lock);
}
