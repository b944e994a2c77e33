/* The names without a prefix. They are an object of their own in librlock.a, so that a program
 * with its own spin_lock never links them, and they are absent from the preload library. */
#include "rlock.h"

int(futex_mutex_lock)(futex_mutex_t *mutex) {
    return rlock_futex_mutex_lock(mutex);
}

int futex_mutex_trylock(futex_mutex_t *mutex) {
    return rlock_futex_mutex_trylock(mutex);
}

int futex_mutex_timedlock(futex_mutex_t *mutex, const struct timespec *deadline) {
    return rlock_futex_mutex_timedlock(mutex, deadline);
}

int futex_mutex_clocklock(futex_mutex_t *mutex, clockid_t clock, const struct timespec *deadline) {
    return rlock_futex_mutex_clocklock(mutex, clock, deadline);
}

int(futex_mutex_unlock)(futex_mutex_t *mutex) {
    return rlock_futex_mutex_unlock(mutex);
}

int spin_lock(spin_lock_t *lock) {
    return rlock_small_spin_lock(lock);
}

int spin_trylock(spin_lock_t *lock) {
    return rlock_small_spin_trylock(lock);
}

int spin_unlock(spin_lock_t *lock) {
    return rlock_small_spin_unlock(lock);
}

int ticket_lock(ticket_lock_t *lock) {
    return rlock_ticket_lock(lock);
}

int ticket_trylock(ticket_lock_t *lock) {
    return rlock_ticket_trylock(lock);
}

int ticket_unlock(ticket_lock_t *lock) {
    return rlock_ticket_unlock(lock);
}
