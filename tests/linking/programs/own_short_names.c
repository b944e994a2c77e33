/* Old code with its own spin_lock, ticket_lock and futex_mutex_lock, beside rlock's. */
#define RLOCK_NO_SHORT_NAMES
#include <assert.h>
#include <errno.h>
#include <rlock.h>
#include <stdio.h>

typedef struct {
    int calls;
} spin_lock_t, ticket_lock_t, futex_mutex_t;

#define SPIN_LOCK_INITIALIZER {0}

void spin_lock(spin_lock_t *lock) {
    lock->calls++;
}

void ticket_lock(ticket_lock_t *lock) {
    lock->calls++;
}

void futex_mutex_lock(futex_mutex_t *lock) {
    lock->calls++;
}

int main(void) {
    static spin_lock_t own = SPIN_LOCK_INITIALIZER;
    spin_lock(&own);
    ticket_lock(&own);
    futex_mutex_lock(&own);

    /* These must reach rlock's code, not the functions above. */
    static rlock_spinlock_t spin = RLOCK_SPIN_LOCK_INITIALIZER;
    static rlock_small_spin_t small;
    static rlock_ticket_lock_t ticket;
    static rlock_futex_mutex_t futex;
    static rlock_mutex_t mutex = RLOCK_MUTEX_INITIALIZER;
    assert((rlock_spin_lock)(&spin) == 0 && rlock_spin_trylock(&spin) == EBUSY);
    assert((rlock_small_spin_lock)(&small) == 0 && rlock_small_spin_trylock(&small) == EBUSY);
    assert((rlock_ticket_lock)(&ticket) == 0 && rlock_ticket_trylock(&ticket) == EBUSY);
    assert((rlock_futex_mutex_lock)(&futex) == 0 && rlock_futex_mutex_trylock(&futex) == EBUSY);
    assert((rlock_mutex_lock)(&mutex) == 0 && rlock_mutex_trylock(&mutex) == EBUSY);
    printf("own calls: %d\n", own.calls);
    return 0;
}
