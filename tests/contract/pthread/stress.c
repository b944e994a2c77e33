/* Many threads mix every call of a primitive, with seeded pauses, and check an invariant. */
#include "locks.h"

enum { THREADS = 6 };

static struct lock lock;
static atomic_uint next_seed;
static atomic_long increments;
static int rounds;

/* Now and then gives up the processor, which sends others down the slow paths. */
static void dawdle(unsigned *seed) {
    if (rand_r(seed) % 512 == 0) {
        usleep(1);
    }
}

static int acquire_somehow(unsigned *seed) {
    int choice = rand_r(seed) % 8;
    if (choice == 0) {
        return try_acquire(&lock);
    }
    if (choice == 1 && lock.kind & SLEEPING) {
        struct timespec deadline = after(CLOCK_MONOTONIC, rand_r(seed) % 50 * MICROSECOND);
        return acquire_by(&lock, CLOCK_MONOTONIC, &deadline);
    }
    OK(acquire(&lock));
    return 0;
}

static int read_somehow(unsigned *seed) {
    int choice = rand_r(seed) % 8;
    if (choice == 0) {
        return CALL(pthread_rwlock_tryrdlock(&lock.rwlock));
    }
    if (choice == 1) {
        struct timespec deadline = after(CLOCK_MONOTONIC, rand_r(seed) % 50 * MICROSECOND);
        return read_by(&lock, CLOCK_MONOTONIC, &deadline);
    }
    OK(pthread_rwlock_rdlock(&lock.rwlock));
    return 0;
}

static int use_lock(void *unused) {
    (void)unused;
    unsigned seed = next_seed++;
    volatile long *guarded = &lock.guarded;
    long mine = 0;
    for (int i = 0; i < rounds; i++) {
        bool reading = lock.kind & RWLOCKS && rand_r(&seed) % 3 != 0;
        int result = reading ? read_somehow(&seed) : acquire_somehow(&seed);
        if (result == EBUSY || result == ETIMEDOUT) {
            continue;
        }
        OK(result);
        long seen = *guarded;
        if (lock.kind == RECURSIVE || (reading && lock.kind == RWLOCK)) {
            OK(reading ? read_somehow(&seed) : acquire_somehow(&seed));
            OK(release(&lock));
        }
        if (lock.kind & SLEEPING) {
            dawdle(&seed);
        }
        CHECK(*guarded == seen);
        if (!reading) {
            increment_slowly(guarded);
            mine++;
        }
        OK(release(&lock));
        dawdle(&seed);
    }
    increments += mine;
    return 0;
}

static void stress(int kinds, int threads, int rounds_each) {
    struct task tasks[threads];
    rounds = rounds_each;
    FOR_EACH(&lock, kinds) {
        increments = 0;
        start_all(tasks, threads, use_lock, NULL);
        join_all(tasks, threads);
        CHECK(increments > 0 && lock.guarded == increments);
        OK(try_visit(&lock));
        OK(destroy(&lock));
    }
}

CASE(mutex_loses_no_increment) {
    stress(MUTEXES | FUTEX_MUTEX, THREADS, 30000);
}

CASE(rwlock_keeps_readers_and_writers_apart) {
    stress(RWLOCKS, THREADS, 20000);
}

CASE(spin_lock_loses_no_increment) {
    stress(SPIN | SMALL_SPIN, 3, 100000);
}

CASE_IN(RENAMED, ticket_lock_loses_no_increment) {
    stress(TICKET, 3, 3000);
}

/* A lost wake-up is hidden by the next unlock, so each round ends with an unlock that is the last.
 */
static pthread_barrier_t round_barrier;

static int visit_once_a_round(void *unused) {
    (void)unused;
    unsigned seed = next_seed++;
    for (int i = 0; i < 1000; i++) {
        CHECK(pthread_barrier_wait(&round_barrier) <= 0);
        OK(acquire(&lock));
        lock.guarded++;
        burn(CLOCK_MONOTONIC, rand_r(&seed) % (30 * MICROSECOND));
        OK(release(&lock));
    }
    return 0;
}

CASE(last_unlock_of_a_burst_leaves_nobody_asleep) {
    OK(pthread_barrier_init(&round_barrier, NULL, 3));
    FOR_EACH(&lock, DEFAULT | RWLOCKS | FUTEX_MUTEX) {
        in_threads(3, visit_once_a_round, NULL);
        CHECK(lock.guarded == 3000);
    }
}

enum { ITEMS = 2000, PAIRS = 3 };

static pthread_cond_t not_empty = PTHREAD_COND_INITIALIZER;
static pthread_cond_t not_full = PTHREAD_COND_INITIALIZER;
static int slot;

static void wait_somehow(pthread_cond_t *cond, unsigned *seed) {
    if (rand_r(seed) % 4 != 0) {
        OK(pthread_cond_wait(cond, &lock.mutex));
        return;
    }
    struct timespec deadline = after(CLOCK_REALTIME, rand_r(seed) % 30 * MICROSECOND);
    int result = wait_by(cond, &lock.mutex, TIMED_CALL, &deadline);
    CHECK(result == 0 || result == ETIMEDOUT);
}

static void release_and_wake_somehow(pthread_cond_t *cond, unsigned *seed) {
    bool release_first = rand_r(seed) % 2;
    if (release_first) {
        OK(release(&lock));
    }
    OK(rand_r(seed) % 16 ? pthread_cond_signal(cond) : pthread_cond_broadcast(cond));
    if (!release_first) {
        OK(release(&lock));
    }
}

static int produce(void *unused) {
    (void)unused;
    unsigned seed = next_seed++;
    for (int item = 1; item <= ITEMS; item++) {
        OK(acquire(&lock));
        while (slot != 0) {
            wait_somehow(&not_full, &seed);
        }
        slot = item;
        release_and_wake_somehow(&not_empty, &seed);
    }
    return 0;
}

static int consume(void *unused) {
    (void)unused;
    unsigned seed = next_seed++;
    for (int i = 0; i < ITEMS; i++) {
        OK(acquire(&lock));
        while (slot == 0) {
            wait_somehow(&not_empty, &seed);
        }
        lock.guarded += slot;
        slot = 0;
        release_and_wake_somehow(&not_full, &seed);
    }
    return 0;
}

CASE(cond_carries_every_item_through_a_queue_of_one) {
    struct task producers[PAIRS];
    FOR_EACH(&lock, DEFAULT | ERRORCHECK) {
        start_all(producers, PAIRS, produce, NULL);
        in_threads(PAIRS, consume, NULL);
        join_all(producers, PAIRS);
        CHECK(lock.guarded == PAIRS * ITEMS * (ITEMS + 1L) / 2);
        OK(destroy(&lock));
    }
    OK(pthread_cond_destroy(&not_empty));
    OK(pthread_cond_destroy(&not_full));
}
