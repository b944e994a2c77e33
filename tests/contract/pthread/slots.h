/* Opens a reader-writer lock's slots. This knows two things about its bytes: the bit for open
 * slots, and the hint that makes a reader open them. */
#ifndef SLOTS_H
#define SLOTS_H

#include "locks.h"

enum { OPEN_BYTE = 7, OPEN_BIT = 0x20, HINT_BYTE = 22 };

static inline bool is_open(struct lock *lock) {
    return ((atomic_uchar *)&lock->rwlock)[OPEN_BYTE] & OPEN_BIT;
}

static inline void favour_slots(struct lock *lock) {
    ((atomic_uchar *)&lock->rwlock)[HINT_BYTE] = 0xff;
}

/* A reader that changes CPU during its hold closes the slots, so this thread stays on one. */
static inline void open_slots(struct lock *lock) {
    pin_to_one_cpu();
    favour_slots(lock);
    OK(visit_to_read(lock));
    CHECK(is_open(lock));
}

static inline int hold_to_read(void *lock) {
    return pthread_rwlock_rdlock(&((struct lock *)lock)->rwlock);
}

#endif
