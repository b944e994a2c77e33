/* nsync's C library. Its mutex is also its reader-writer lock. */
#include <nsync.h>

typedef nsync_mu bench_mutex;
typedef nsync_cv bench_cond;
typedef nsync_mu bench_rwlock;

static inline bool mutex_init(bench_mutex *mutex, const char *kind) {
    nsync_mu_init(mutex);
    return strcmp(kind, "default") == 0;
}

static inline bool cond_init(bench_cond *cond) {
    nsync_cv_init(cond);
    return true;
}

static inline bool rwlock_init(bench_rwlock *rwlock) {
    nsync_mu_init(rwlock);
    return true;
}

static inline void mutex_lock(bench_mutex *mutex) {
    nsync_mu_lock(mutex);
}

static inline void mutex_unlock(bench_mutex *mutex) {
    nsync_mu_unlock(mutex);
}

static inline void cond_wait(bench_cond *cond, bench_mutex *mutex) {
    nsync_cv_wait(cond, mutex);
}

static inline void cond_signal(bench_cond *cond) {
    nsync_cv_signal(cond);
}

static inline void cond_broadcast(bench_cond *cond) {
    nsync_cv_broadcast(cond);
}

static inline void read_lock(bench_rwlock *rwlock) {
    nsync_mu_rlock(rwlock);
}

static inline void read_unlock(bench_rwlock *rwlock) {
    nsync_mu_runlock(rwlock);
}

static inline void write_lock(bench_rwlock *rwlock) {
    nsync_mu_lock(rwlock);
}

static inline void write_unlock(bench_rwlock *rwlock) {
    nsync_mu_unlock(rwlock);
}
