/* Every lock behind one interface. A rwlock is taken for writing. */
#include "soak.h"

/* The soak's monotonic deadlines need Linux 5.14 and glibc 2.35 on such a mutex. */
bool can_inherit_priority(void) {
    pthread_mutexattr_t attributes;
    pthread_mutex_t mutex;
    OK(pthread_mutexattr_init(&attributes));
    OK(pthread_mutexattr_setprotocol(&attributes, PTHREAD_PRIO_INHERIT));
    if (pthread_mutex_init(&mutex, &attributes) != 0) {
        return false;
    }
    OK(pthread_mutex_lock(&mutex));
    int result = pthread_mutex_clocklock(&mutex, CLOCK_MONOTONIC, &(struct timespec){0});
    OK(pthread_mutex_unlock(&mutex));
    return result == ETIMEDOUT;
}

bool is_mutex(enum kind kind) {
    return kind <= ROBUST_MUTEX;
}

bool is_rwlock(enum kind kind) {
    return kind >= READERS_FIRST && kind <= SHARED_RWLOCK;
}

static void init_mutex(void *mutex, enum kind kind) {
    int type = kind == ADAPTIVE_MUTEX    ? RLOCK_MUTEX_ADAPTIVE_NP
               : kind == RECURSIVE_MUTEX ? RLOCK_MUTEX_RECURSIVE
               : kind == CHECKED_MUTEX   ? RLOCK_MUTEX_ERRORCHECK
                                         : RLOCK_MUTEX_NORMAL;
    rlock_mutexattr_t attributes;
    OK(rlock_mutexattr_init(&attributes));
    OK(rlock_mutexattr_settype(&attributes, type));
    OK(rlock_mutexattr_setpshared(&attributes, kind >= SHARED_MUTEX));
    OK(rlock_mutexattr_setrobust(&attributes, kind >= ROBUST_INHERITING_MUTEX));
    if (conditions.inherits && (kind == INHERITING_MUTEX || kind == ROBUST_INHERITING_MUTEX)) {
        OK(rlock_mutexattr_setprotocol(&attributes, RLOCK_PRIO_INHERIT));
    }
    OK(TWIN(mutex_init, mutex, (void *)&attributes));
}

static void init_rwlock(void *rwlock, enum kind kind) {
    rlock_rwlockattr_t attributes;
    OK(rlock_rwlockattr_init(&attributes));
    OK(rlock_rwlockattr_setpshared(&attributes, kind == SHARED_RWLOCK));
    if (kind == WRITERS_FIRST) {
        OK(rlock_rwlockattr_setkind_np(&attributes, RLOCK_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP));
    }
    OK(TWIN(rwlock_init, rwlock, (void *)&attributes));
}

void lock_init(struct lock *lock, enum kind kind) {
    void *object = memset(lock, 0, sizeof *lock);
    lock->kind = kind;
    if (is_mutex(kind) && kind != ZEROED_MUTEX) {
        init_mutex(object, kind);
    } else if (is_rwlock(kind)) {
        init_rwlock(object, kind);
    } else if (kind == SPIN_LOCK) {
        OK(TWIN(spin_init, object, RLOCK_PROCESS_SHARED));
    }
}

void lock_watch(struct lock *lock) {
    static const char *const names[KINDS] = {
        "zeroed mutex",    "normal mutex",            "adaptive mutex",
        "recursive mutex", "error-checking mutex",    "inheriting mutex",
        "shared mutex",    "robust inheriting mutex", "robust mutex",
        "rwlock",          "writers-first rwlock",    "shared rwlock",
        "futex mutex",     "ticket lock",             "spin lock",
    };
    watch(names[lock->kind], lock, sizeof lock->bytes);
}

void lock_destroy(struct lock *lock) {
    void *object = lock;
    if (is_mutex(lock->kind)) {
        OK(TWIN(mutex_destroy, object));
    } else if (is_rwlock(lock->kind)) {
        OK(TWIN(rwlock_destroy, object));
    } else if (lock->kind == SPIN_LOCK) {
        OK(TWIN(spin_destroy, object));
    }
}

static int take(void *object, enum kind kind, const struct wait *wait) {
    if (is_mutex(kind)) {
        return WAIT_BY(TWIN, wait, object, mutex_lock, mutex_trylock, mutex_timedlock,
                       mutex_clocklock);
    }
    if (is_rwlock(kind)) {
        return WAIT_BY(TWIN, wait, object, rwlock_wrlock, rwlock_trywrlock, rwlock_timedwrlock,
                       rwlock_clockwrlock);
    }
    if (kind == FUTEX_MUTEX) {
        return WAIT_BY(CALL, wait, object, futex_mutex_lock, futex_mutex_trylock,
                       futex_mutex_timedlock, futex_mutex_clocklock);
    }
    if (kind == TICKET_LOCK) {
        return wait->how == TRY ? CALL(ticket_trylock, object) : CALL(ticket_lock, object);
    }
    return wait->how == TRY ? TWIN(spin_trylock, object) : TWIN(spin_lock, object);
}

bool lock_take(struct lock *lock, struct wait wait) {
    return granted(take(lock, lock->kind, &wait), &wait, EBUSY);
}

void lock_hold(struct lock *lock) {
    lock_take(lock, (struct wait){.how = BLOCK});
}

void lock_release(struct lock *lock) {
    void *object = lock;
    if (is_mutex(lock->kind)) {
        OK(TWIN(mutex_unlock, object));
    } else if (is_rwlock(lock->kind)) {
        OK(TWIN(rwlock_unlock, object));
    } else if (lock->kind == FUTEX_MUTEX) {
        OK(CALL(futex_mutex_unlock, object));
    } else if (lock->kind == TICKET_LOCK) {
        OK(CALL(ticket_unlock, object));
    } else {
        OK(TWIN(spin_unlock, object));
    }
}

void lock_update(struct lock *lock) {
    EQUAL(lock->holder, 0);
    lock->holder = slot->thread;
    long updates = lock->updates;
    lock->expected++;
    dawdle();
    lock->updates = updates + 1;
    EQUAL(lock->holder, slot->thread);
    lock->holder = 0;
}

void lock_visit(struct lock *lock) {
    for (int left = 1 + below(one_in(8) ? 40 : 3); left > 0; left--) {
        if (!lock_take(lock, any_wait())) {
            continue;
        }
        if (lock->kind == RECURSIVE_MUTEX) {
            CHECK(lock_take(lock, any_wait()));
            lock_release(lock);
        } else if (lock->kind == CHECKED_MUTEX) {
            EQUAL(TWIN(mutex_lock, (void *)lock), EDEADLK);
        }
        lock_update(lock);
        lock_release(lock);
        if (lock->kind == CHECKED_MUTEX) {
            EQUAL(TWIN(mutex_unlock, (void *)lock), EPERM);
        }
        if (one_in(2)) {
            dawdle();
        }
    }
}

void lock_verify(struct lock *lock) {
    bool free_when_idle = lock_take(lock, (struct wait){.how = TRY});
    CHECK(free_when_idle);
    EQUAL(lock->updates, lock->expected);
    lock_release(lock);
}

bool cond_wait_by(void *cond, struct lock *lock, struct wait wait) {
    void *mutex = lock;
    if (wait.how == TIMED) {
        return granted(TWIN(cond_timedwait, cond, mutex, &wait.deadline), &wait, 0);
    }
    if (wait.how == CLOCKED) {
        return granted(TWIN(cond_clockwait, cond, mutex, wait.clock, &wait.deadline), &wait, 0);
    }
    OK(TWIN(cond_wait, cond, mutex));
    return true;
}
