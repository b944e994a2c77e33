/* What each type of private mutex returns. */
#include "gate.h"

CASE(trylock_on_a_held_lock_is_busy) {
    struct lock lock;
    FOR_EACH(&lock, EVERY_KIND) {
        OK(try_acquire(&lock));
        EXPECT(EBUSY, in_another_thread(try_visit, &lock));
        if (lock.kind != RECURSIVE) {
            EXPECT(EBUSY, try_acquire(&lock));
        }
        OK(release(&lock));
        OK(in_another_thread(try_visit, &lock));
        OK(destroy(&lock));
    }
}

CASE(unlock_lets_every_sleeper_through) {
    struct lock lock;
    struct task waiters[5];
    FOR_EACH(&lock, SLEEPING) {
        OK(acquire(&lock));
        start_all_blocked(waiters, COUNT(waiters), visit, &lock);
        CHECK(lock.guarded == 0);
        OK(release(&lock));
        join_all(waiters, COUNT(waiters));
        CHECK(lock.guarded == COUNT(waiters));
        OK(destroy(&lock));
    }
}

CASE(lock_taken_before_the_first_thread_exists_wakes_it) {
    static struct lock lock = {.kind = DEFAULT};
    struct task waiter;
    OK(acquire(&lock));
    start_blocked(&waiter, visit, &lock);
    OK(release(&lock));
    OK(join(&waiter));
}

CASE(zero_bytes_are_an_unlocked_lock) {
    struct lock lock;
    FOR_EACH(&lock, DEFAULT | RWLOCK | FUTEX_MUTEX | SMALL_SPIN | TICKET) {
        memset(&lock.rwlock, 0, sizeof lock.rwlock);
        contend(&lock, 3, 1000);
    }
}

CASE(static_initialisers_choose_the_type) {
    static pthread_mutex_t plain = PTHREAD_MUTEX_INITIALIZER;
    static pthread_mutex_t adaptive = PTHREAD_ADAPTIVE_MUTEX_INITIALIZER_NP;
    static pthread_mutex_t recursive = PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP;
    static pthread_mutex_t checking = PTHREAD_ERRORCHECK_MUTEX_INITIALIZER_NP;
    OK(pthread_mutex_lock(&plain));
    OK(pthread_mutex_lock(&adaptive));
    OK(pthread_mutex_lock(&recursive));
    OK(pthread_mutex_lock(&checking));
    EXPECT(ETIMEDOUT, pthread_mutex_timedlock(&plain, &LONG_AGO));
    EXPECT(ETIMEDOUT, pthread_mutex_timedlock(&adaptive, &LONG_AGO));
    OK(pthread_mutex_timedlock(&recursive, &LONG_AGO));
    EXPECT(EDEADLK, pthread_mutex_timedlock(&checking, &LONG_AGO));
}

CASE(error_checking_relock_is_a_deadlock) {
    struct lock lock;
    init_lock(&lock, ERRORCHECK);
    struct timespec later = after(CLOCK_REALTIME, HOUR);
    OK(acquire(&lock));
    EXPECT(EDEADLK, acquire(&lock));
    EXPECT(EDEADLK, acquire_by(&lock, TIMED_CALL, &later));
    EXPECT(EDEADLK, acquire_by(&lock, CLOCK_REALTIME, &later));
    OK(release(&lock));
    contend(&lock, 3, 1000);
}

CASE(unlock_by_a_thread_that_does_not_hold_it_is_refused) {
    struct lock lock;
    FOR_EACH(&lock, OWNED) {
        EXPECT(EPERM, release(&lock));
        OK(acquire(&lock));
        EXPECT(EPERM, in_another_thread(release, &lock));
        EXPECT(EBUSY, in_another_thread(try_visit, &lock));
        OK(release(&lock));
        EXPECT(EPERM, release(&lock));
        contend(&lock, 3, 1000);
    }
}

/* The second thread reuses the first one's stack and thread-local storage. */
CASE(new_thread_does_not_own_what_an_ended_thread_held) {
    struct lock lock;
    FOR_EACH(&lock, OWNED) {
        OK(in_another_thread(acquire, &lock));
        EXPECT(EBUSY, in_another_thread(try_acquire, &lock));
        EXPECT(EPERM, in_another_thread(release, &lock));
    }
}

CASE(default_mutex_can_be_unlocked_by_another_thread) {
    struct lock lock;
    struct task waiter;
    FOR_EACH(&lock, OWNERLESS) {
        OK(acquire(&lock));
        start_blocked(&waiter, visit, &lock);
        OK(in_another_thread(release, &lock));
        OK(join(&waiter));
        OK(destroy(&lock));
    }
}

static int acquire_twice(void *lock) {
    OK(acquire(lock));
    return visit(lock);
}

CASE(default_relock_blocks_until_another_thread_unlocks) {
    struct lock lock;
    struct task task;
    FOR_EACH(&lock, OWNERLESS) {
        start_blocked(&task, acquire_twice, &lock);
        OK(release(&lock));
        OK(join(&task));
    }
}

CASE(recursive_mutex_is_free_after_as_many_unlocks_as_locks) {
    struct lock lock;
    struct task waiter;
    init_lock(&lock, RECURSIVE);
    OK(acquire(&lock));
    start_blocked(&waiter, visit, &lock);
    for (int i = 0; i < 25000; i++) {
        OK(acquire(&lock));
        OK(try_acquire(&lock));
        OK(acquire_by(&lock, TIMED_CALL, &LONG_AGO));
        OK(acquire_by(&lock, CLOCK_MONOTONIC, &LONG_AGO));
    }
    for (int i = 0; i < 100000; i++) {
        OK(release(&lock));
    }
    EXPECT(EBUSY, in_another_thread(try_visit, &lock));
    CHECK(lock.guarded == 0);
    OK(release(&lock));
    OK(join(&waiter));
    EXPECT(EPERM, release(&lock));
}

/* Four billion locks take too long, so this finds the word that counts them and winds it on. */
CASE(recursive_count_that_would_overflow_is_refused) {
    union {
        pthread_mutex_t mutex;
        volatile uint32_t words[sizeof(pthread_mutex_t) / 4];
    } live, before;
    init_mutex(&live.mutex, PTHREAD_MUTEX_RECURSIVE);
    OK(pthread_mutex_lock(&live.mutex));
    before = live;
    OK(pthread_mutex_lock(&live.mutex));
    int count = 0;
    while (live.words[count] != before.words[count] + 1) {
        CHECK(++count < COUNT(live.words));
    }

    live.words[count] = UINT32_MAX - 4;
    for (int i = 0; pthread_mutex_lock(&live.mutex) == 0; i++) {
        AT_MOST(3, i);
    }
    EXPECT(EAGAIN, pthread_mutex_lock(&live.mutex));
    EXPECT(EAGAIN, pthread_mutex_trylock(&live.mutex));
    EXPECT(EAGAIN, pthread_mutex_timedlock(&live.mutex, &LONG_AGO));
    OK(pthread_mutex_unlock(&live.mutex));
    OK(pthread_mutex_lock(&live.mutex));

    live.words[count] = before.words[count];
    OK(pthread_mutex_unlock(&live.mutex));
    OK(pthread_mutex_destroy(&live.mutex));
}

CASE(destroying_a_held_mutex_is_refused) {
    struct lock lock;
    FOR_EACH(&lock, MUTEXES) {
        OK(acquire(&lock));
        EXPECT(EBUSY, destroy(&lock));
        OK(release(&lock));
        contend(&lock, 3, 1000);
        OK(destroy(&lock));
    }
}

CASE(destroyed_mutex_is_refused_until_it_is_initialised_again) {
    struct lock lock;
    FOR_EACH(&lock, MUTEXES) {
        OK(visit(&lock));
        OK(destroy(&lock));
        EXPECT(EINVAL, acquire(&lock));
        EXPECT(EINVAL, try_acquire(&lock));
        EXPECT(EINVAL, acquire_by(&lock, TIMED_CALL, &LONG_AGO));
        EXPECT(EINVAL, release(&lock));
        OK(pthread_mutex_init(&lock.mutex, NULL));
        OK(visit(&lock));
    }
}

CASE(destroying_a_mutex_released_only_by_a_cond_wait_is_refused) {
    static struct gate gate;
    struct task waiter;
    FOR_EACH(&gate.lock, MUTEXES) {
        start_waiter(&waiter, pass_gate, &gate);
        EXPECT(EBUSY, destroy(&gate.lock));
        OK(pthread_cond_signal(&gate.cond));
        OK(join(&waiter));
        OK(destroy(&gate.lock));
    }
}

/* Programs move idle locks with realloc and memcpy, so no state may live outside the object. */
CASE(idle_lock_works_at_a_new_address) {
    struct lock lock;
    struct lock copy;
    FOR_EACH(&lock, SLEEPING) {
        contend(&lock, 3, 1000);
        memcpy(&copy, &lock, sizeof copy);
        OK(acquire(&lock));
        contend(&copy, 3, 1000);
        OK(release(&lock));
    }
}

/* In parentheses the name is the exported function, which no sanitizer has instrumented. */
static int lock_misaligned(void *unused) {
    static _Alignas(64) char bytes[64];
    pthread_mutex_t *volatile mutex = (void *)(bytes + 1);
    return (pthread_mutex_lock)(mutex) || unused != NULL;
}

static int wait_for_misaligned(void *unused) {
    OK(lock_misaligned(unused));
    return in_another_thread(lock_misaligned, unused);
}

CASE_IN(OURS, misaligned_mutex_ends_the_program_with_a_message) {
#ifndef __x86_64__
    skip("the processor refuses such an address itself");
#endif
    expect_abort(wait_for_misaligned, "not aligned");
}
