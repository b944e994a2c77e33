/* Attribute objects: their defaults, their values, and what they refuse. */
#include "locks.h"

/* Checks the default, that each value reads back, and that a bad one changes nothing. */
#define CHECK_ATTRIBUTE(attr, set, get, bad, ...)                                                  \
    do {                                                                                           \
        const int values[] = {__VA_ARGS__};                                                        \
        int value = -1;                                                                            \
        OK(get(attr, &value));                                                                     \
        EXPECT(values[0], value);                                                                  \
        for (int i = COUNT(values) - 1; i >= 0; i--) {                                             \
            OK(set(attr, values[i]));                                                              \
            EXPECT(EINVAL, set(attr, bad));                                                        \
            EXPECT(EINVAL, set(attr, -1));                                                         \
            EXPECT(EINVAL, set(attr, INT_MAX));                                                    \
            OK(get(attr, &value));                                                                 \
            EXPECT(values[i], value);                                                              \
        }                                                                                          \
    } while (0)

CASE(mutex_attributes_keep_good_values_and_refuse_bad_ones) {
    pthread_mutexattr_t attr;
    memset(&attr, 0xa5, sizeof attr);
    OK(pthread_mutexattr_init(&attr));
    CHECK_ATTRIBUTE(&attr, pthread_mutexattr_settype, pthread_mutexattr_gettype, 4,
                    PTHREAD_MUTEX_DEFAULT, PTHREAD_MUTEX_NORMAL, PTHREAD_MUTEX_RECURSIVE,
                    PTHREAD_MUTEX_ERRORCHECK, PTHREAD_MUTEX_ADAPTIVE_NP, PTHREAD_MUTEX_RECURSIVE_NP,
                    PTHREAD_MUTEX_ERRORCHECK_NP, PTHREAD_MUTEX_TIMED_NP);
    CHECK_ATTRIBUTE(&attr, pthread_mutexattr_setpshared, pthread_mutexattr_getpshared, 2,
                    PTHREAD_PROCESS_PRIVATE, PTHREAD_PROCESS_SHARED);
    CHECK_ATTRIBUTE(&attr, pthread_mutexattr_setrobust, pthread_mutexattr_getrobust, 2,
                    PTHREAD_MUTEX_STALLED, PTHREAD_MUTEX_ROBUST);
    CHECK_ATTRIBUTE(&attr, pthread_mutexattr_setprotocol, pthread_mutexattr_getprotocol, 3,
                    PTHREAD_PRIO_NONE, PTHREAD_PRIO_INHERIT, PTHREAD_PRIO_PROTECT);
    CHECK_ATTRIBUTE(&attr, pthread_mutexattr_setprioceiling, pthread_mutexattr_getprioceiling, 100,
                    1, 50, 99);

    struct lock lock = {.kind = DEFAULT};
    OK(pthread_mutex_init(&lock.mutex, &attr));
    OK(pthread_mutexattr_destroy(&attr));
    contend(&lock, 3, 1000);
}

CASE(mutex_attributes_do_not_disturb_each_other) {
    pthread_mutexattr_t attr;
    int value;
    OK(pthread_mutexattr_init(&attr));
    OK(pthread_mutexattr_setprioceiling(&attr, 42));
    OK(pthread_mutexattr_setrobust(&attr, PTHREAD_MUTEX_ROBUST));
    OK(pthread_mutexattr_setpshared(&attr, PTHREAD_PROCESS_SHARED));
    OK(pthread_mutexattr_setprotocol(&attr, PTHREAD_PRIO_INHERIT));
    OK(pthread_mutexattr_settype(&attr, PTHREAD_MUTEX_ERRORCHECK));
    OK(pthread_mutexattr_getprioceiling(&attr, &value));
    EXPECT(42, value);
    OK(pthread_mutexattr_getrobust(&attr, &value));
    EXPECT(PTHREAD_MUTEX_ROBUST, value);
    OK(pthread_mutexattr_getpshared(&attr, &value));
    EXPECT(PTHREAD_PROCESS_SHARED, value);
    OK(pthread_mutexattr_getprotocol(&attr, &value));
    EXPECT(PTHREAD_PRIO_INHERIT, value);
    OK(pthread_mutexattr_gettype(&attr, &value));
    EXPECT(PTHREAD_MUTEX_ERRORCHECK, value);
}

CASE(changing_the_attributes_later_does_not_change_the_mutex) {
    pthread_mutexattr_t attr;
    pthread_mutex_t mutex;
    OK(pthread_mutexattr_init(&attr));
    OK(pthread_mutexattr_settype(&attr, PTHREAD_MUTEX_ERRORCHECK));
    OK(pthread_mutex_init(&mutex, &attr));
    OK(pthread_mutexattr_settype(&attr, PTHREAD_MUTEX_RECURSIVE));
    OK(pthread_mutex_lock(&mutex));
    EXPECT(EDEADLK, pthread_mutex_lock(&mutex));
}

CASE(cond_attributes_keep_good_values_and_refuse_bad_ones) {
    pthread_condattr_t attr;
    memset(&attr, 0xa5, sizeof attr);
    OK(pthread_condattr_init(&attr));
    CHECK_ATTRIBUTE(&attr, pthread_condattr_setclock, pthread_condattr_getclock,
                    CLOCK_PROCESS_CPUTIME_ID, CLOCK_REALTIME, CLOCK_MONOTONIC);
    OK(pthread_condattr_setclock(&attr, CLOCK_MONOTONIC));
    CHECK_ATTRIBUTE(&attr, pthread_condattr_setpshared, pthread_condattr_getpshared, 2,
                    PTHREAD_PROCESS_PRIVATE, PTHREAD_PROCESS_SHARED);
    clockid_t clock;
    OK(pthread_condattr_getclock(&attr, &clock));
    EXPECT(CLOCK_MONOTONIC, clock);
    OK(pthread_condattr_destroy(&attr));
}

CASE(rwlock_attributes_keep_good_values_and_refuse_bad_ones) {
    pthread_rwlockattr_t attr;
    memset(&attr, 0xa5, sizeof attr);
    OK(pthread_rwlockattr_init(&attr));
    CHECK_ATTRIBUTE(&attr, pthread_rwlockattr_setkind_np, pthread_rwlockattr_getkind_np, 3,
                    PTHREAD_RWLOCK_PREFER_READER_NP, PTHREAD_RWLOCK_PREFER_WRITER_NP,
                    PTHREAD_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP);
    CHECK_ATTRIBUTE(&attr, pthread_rwlockattr_setpshared, pthread_rwlockattr_getpshared, 2,
                    PTHREAD_PROCESS_PRIVATE, PTHREAD_PROCESS_SHARED);
    OK(pthread_rwlockattr_destroy(&attr));
}

CASE(barrier_attributes_keep_good_values_and_refuse_bad_ones) {
    pthread_barrierattr_t attr;
    memset(&attr, 0xa5, sizeof attr);
    OK(pthread_barrierattr_init(&attr));
    CHECK_ATTRIBUTE(&attr, pthread_barrierattr_setpshared, pthread_barrierattr_getpshared, 2,
                    PTHREAD_PROCESS_PRIVATE, PTHREAD_PROCESS_SHARED);
    OK(pthread_barrierattr_destroy(&attr));
}
