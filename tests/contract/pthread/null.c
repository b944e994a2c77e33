/* A NULL pointer gets EINVAL from the linked library, where glibc would crash. */
#include "gate.h"

static void *volatile nothing; /* volatile hides the NULL from the compiler's warnings */

CASE_IN(LINKED, null_mutex_is_refused) {
    int ceiling;
    EXPECT(EINVAL, pthread_mutex_init(nothing, NULL));
    EXPECT(EINVAL, pthread_mutex_destroy(nothing));
    EXPECT(EINVAL, pthread_mutex_lock(nothing));
    EXPECT(EINVAL, (pthread_mutex_lock)(nothing));
    EXPECT(EINVAL, pthread_mutex_trylock(nothing));
    EXPECT(EINVAL, pthread_mutex_timedlock(nothing, &LONG_AGO));
    EXPECT(EINVAL, pthread_mutex_clocklock(nothing, CLOCK_MONOTONIC, &LONG_AGO));
    EXPECT(EINVAL, pthread_mutex_unlock(nothing));
    EXPECT(EINVAL, (pthread_mutex_unlock)(nothing));
    EXPECT(EINVAL, pthread_mutex_consistent(nothing));
    EXPECT(EINVAL, pthread_mutex_getprioceiling(nothing, &ceiling));
    EXPECT(EINVAL, pthread_mutex_setprioceiling(nothing, 1, &ceiling));
}

CASE_IN(LINKED, null_cond_or_its_mutex_is_refused) {
    static struct gate gate;
    init_lock(&gate.lock, ERRORCHECK);
    EXPECT(EINVAL, pthread_cond_init(nothing, NULL));
    EXPECT(EINVAL, pthread_cond_destroy(nothing));
    EXPECT(EINVAL, pthread_cond_signal(nothing));
    EXPECT(EINVAL, pthread_cond_broadcast(nothing));
    OK(acquire(&gate.lock));
    EXPECT(EINVAL, pthread_cond_wait(nothing, &gate.lock.mutex));
    EXPECT(EINVAL, pthread_cond_wait(&gate.cond, nothing));
    EXPECT(EINVAL, wait_by(nothing, &gate.lock.mutex, TIMED_CALL, &LONG_AGO));
    EXPECT(EINVAL, wait_by(nothing, &gate.lock.mutex, CLOCK_MONOTONIC, &LONG_AGO));
    EXPECT(EINVAL, wait_by(&gate.cond, &gate.lock.mutex, TIMED_CALL, nothing));
    EXPECT(EINVAL, wait_by(&gate.cond, &gate.lock.mutex, CLOCK_MONOTONIC, nothing));
    OK(release(&gate.lock));
    check_signal_wakes_a_waiter(&gate);
}

CASE_IN(LINKED, null_rwlock_is_refused) {
    EXPECT(EINVAL, pthread_rwlock_init(nothing, NULL));
    EXPECT(EINVAL, pthread_rwlock_destroy(nothing));
    EXPECT(EINVAL, pthread_rwlock_rdlock(nothing));
    EXPECT(EINVAL, pthread_rwlock_tryrdlock(nothing));
    EXPECT(EINVAL, pthread_rwlock_timedrdlock(nothing, &LONG_AGO));
    EXPECT(EINVAL, pthread_rwlock_clockrdlock(nothing, CLOCK_MONOTONIC, &LONG_AGO));
    EXPECT(EINVAL, pthread_rwlock_wrlock(nothing));
    EXPECT(EINVAL, pthread_rwlock_trywrlock(nothing));
    EXPECT(EINVAL, pthread_rwlock_timedwrlock(nothing, &LONG_AGO));
    EXPECT(EINVAL, pthread_rwlock_clockwrlock(nothing, CLOCK_MONOTONIC, &LONG_AGO));
    EXPECT(EINVAL, pthread_rwlock_unlock(nothing));
}

CASE_IN(LINKED, null_spin_lock_is_refused) {
    EXPECT(EINVAL, pthread_spin_init(nothing, PTHREAD_PROCESS_PRIVATE));
    EXPECT(EINVAL, pthread_spin_destroy(nothing));
    EXPECT(EINVAL, pthread_spin_lock(nothing));
    EXPECT(EINVAL, pthread_spin_trylock(nothing));
    EXPECT(EINVAL, pthread_spin_unlock(nothing));
}

CASE_IN(LINKED, null_barrier_is_refused) {
    EXPECT(EINVAL, pthread_barrier_init(nothing, NULL, 1));
    EXPECT(EINVAL, pthread_barrier_destroy(nothing));
    EXPECT(EINVAL, pthread_barrier_wait(nothing));
}

static int runs;

static void count_run(void) {
    runs++;
}

CASE_IN(LINKED, null_once_or_routine_is_refused) {
    pthread_once_t once = PTHREAD_ONCE_INIT;
    EXPECT(EINVAL, pthread_once(nothing, count_run));
    EXPECT(EINVAL, pthread_once(&once, (void (*)(void))nothing));
    OK(pthread_once(&once, count_run));
    EXPECT(1, runs);
}

CASE_IN(LINKED, null_attributes_are_refused) {
    pthread_mutexattr_t attr;
    int value;
    OK(pthread_mutexattr_init(&attr));
    EXPECT(EINVAL, pthread_mutexattr_gettype(&attr, nothing));
    EXPECT(EINVAL, pthread_mutexattr_gettype(nothing, &value));
    EXPECT(EINVAL, pthread_mutexattr_settype(nothing, PTHREAD_MUTEX_RECURSIVE));
    EXPECT(EINVAL, pthread_mutexattr_init(nothing));
    EXPECT(EINVAL, pthread_condattr_init(nothing));
    EXPECT(EINVAL, pthread_condattr_setclock(nothing, CLOCK_MONOTONIC));
    EXPECT(EINVAL, pthread_rwlockattr_init(nothing));
    EXPECT(EINVAL, pthread_rwlockattr_getkind_np(nothing, &value));
    EXPECT(EINVAL, pthread_barrierattr_init(nothing));
    EXPECT(EINVAL, pthread_barrierattr_setpshared(nothing, PTHREAD_PROCESS_SHARED));
}

static int pass_null_deadlines(void *argument) {
    struct lock *lock = argument;
    EXPECT(EINVAL, acquire_by(lock, TIMED_CALL, nothing));
    EXPECT(EINVAL, acquire_by(lock, CLOCK_MONOTONIC, nothing));
    if (lock->kind & RWLOCKS) {
        EXPECT(EINVAL, read_by(lock, TIMED_CALL, nothing));
        EXPECT(EINVAL, read_by(lock, CLOCK_MONOTONIC, nothing));
    }
    return 0;
}

CASE_IN(LINKED, null_deadline_is_refused_where_the_call_would_block) {
    struct lock lock;
    FOR_EACH(&lock, SLEEPING) {
        OK(acquire(&lock));
        OK(in_another_thread(pass_null_deadlines, &lock));
        OK(release(&lock));
        contend(&lock, 3, 100);
    }
}
