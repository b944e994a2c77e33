/* The header's inline spin_lock beside the library's. */
#include "common.h"

enum { THREADS = 4, ROUNDS = 200000 };

static spin_lock_t lock = SPIN_LOCK_INITIALIZER;
static long count;

static int count_in_both_ways(void *unused) {
    int (*volatile exported)(spin_lock_t *) = rlock_spin_lock;
    (void)unused;
    for (int i = 0; i < ROUNDS; i++) {
        OK(i % 2 == 0 ? spin_lock(&lock) : exported(&lock));
        EXPECT(EBUSY, spin_trylock(&lock));
        count++;
        OK(spin_unlock(&lock));
    }
    return 0;
}

CASE(inline_and_exported_spin_locks_exclude_each_other) {
    in_threads(THREADS, count_in_both_ways, NULL);
    CHECK(count == THREADS * ROUNDS);
    CHECK(lock == RLOCK_PRIVATE_SPIN_FREE);
}
