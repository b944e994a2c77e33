/* pthread's twins, through rlock.h and the shared library. */
#include <rlock.h>

typedef rlock_mutex_t bench_mutex;
typedef rlock_cond_t bench_cond;
typedef rlock_rwlock_t bench_rwlock;

static inline bool mutex_init(bench_mutex *mutex, const char *kind) {
    int type;
    if (strcmp(kind, "recursive") == 0) {
        type = RLOCK_MUTEX_RECURSIVE;
    } else if (strcmp(kind, "errorcheck") == 0) {
        type = RLOCK_MUTEX_ERRORCHECK;
    } else {
        return strcmp(kind, "default") == 0 && rlock_mutex_init(mutex, NULL) == 0;
    }
    rlock_mutexattr_t attr;
    return rlock_mutexattr_init(&attr) == 0 && rlock_mutexattr_settype(&attr, type) == 0 &&
           rlock_mutex_init(mutex, &attr) == 0;
}

static inline bool cond_init(bench_cond *cond) {
    return rlock_cond_init(cond, NULL) == 0;
}

static inline bool rwlock_init(bench_rwlock *rwlock) {
    return rlock_rwlock_init(rwlock, NULL) == 0;
}

static inline void mutex_lock(bench_mutex *mutex) {
    rlock_mutex_lock(mutex);
}

static inline void mutex_unlock(bench_mutex *mutex) {
    rlock_mutex_unlock(mutex);
}

static inline void cond_wait(bench_cond *cond, bench_mutex *mutex) {
    rlock_cond_wait(cond, mutex);
}

static inline void cond_signal(bench_cond *cond) {
    rlock_cond_signal(cond);
}

static inline void cond_broadcast(bench_cond *cond) {
    rlock_cond_broadcast(cond);
}

static inline void read_lock(bench_rwlock *rwlock) {
    rlock_rwlock_rdlock(rwlock);
}

static inline void read_unlock(bench_rwlock *rwlock) {
    rlock_rwlock_unlock(rwlock);
}

static inline void write_lock(bench_rwlock *rwlock) {
    rlock_rwlock_wrlock(rwlock);
}

static inline void write_unlock(bench_rwlock *rwlock) {
    rlock_rwlock_unlock(rwlock);
}
