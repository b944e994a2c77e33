/* The header's inline spin lock beside the library's. */
#include "common.h"

enum { THREADS = 4, ROUNDS = 200000 };

static spin_lock_t lock = SPIN_LOCK_INITIALIZER;
static long count;

static int count_in_both_ways(void *unused) {
    (void)unused;
    for (int i = 0; i < ROUNDS; i++) {
        OK(i % 2 == 0 ? spin_lock(&lock) : (rlock_small_spin_lock)(&lock));
        EXPECT(EBUSY, spin_trylock(&lock));
        count++;
        OK(i % 3 == 0 ? spin_unlock(&lock) : (rlock_small_spin_unlock)(&lock));
    }
    return 0;
}

CASE(inline_and_exported_spin_locks_exclude_each_other) {
    in_threads(THREADS, count_in_both_ways, NULL);
    CHECK(count == THREADS * ROUNDS);
    OK(spin_lock(&lock));
    OK((rlock_small_spin_unlock)(&lock));
    CHECK(lock.private_word == 0);
}

CASE(a_spin_lock_that_the_diagnostics_have_marked_is_free) {
    lock.private_word = 1;
    OK(spin_trylock(&lock));
    lock.private_word = 1;
    OK(spin_lock(&lock));
    EXPECT(EBUSY, spin_trylock(&lock));
}
