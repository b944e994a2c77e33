/* Abseil, as C++. Its mutex is also its reader-writer lock, and constructors do the set-up. */
#include <absl/synchronization/mutex.h>

typedef absl::Mutex bench_mutex;
typedef absl::CondVar bench_cond;
typedef absl::Mutex bench_rwlock;

static inline bool mutex_init(bench_mutex *mutex, const char *kind) {
    (void)mutex;
    absl::SetMutexDeadlockDetectionMode(absl::OnDeadlockCycle::kIgnore);
    return strcmp(kind, "default") == 0;
}

static inline bool cond_init(bench_cond *cond) {
    (void)cond;
    return true;
}

static inline bool rwlock_init(bench_rwlock *rwlock) {
    (void)rwlock;
    return true;
}

static inline void mutex_lock(bench_mutex *mutex) {
    mutex->Lock();
}

static inline void mutex_unlock(bench_mutex *mutex) {
    mutex->Unlock();
}

static inline void cond_wait(bench_cond *cond, bench_mutex *mutex) {
    cond->Wait(mutex);
}

static inline void cond_signal(bench_cond *cond) {
    cond->Signal();
}

static inline void cond_broadcast(bench_cond *cond) {
    cond->SignalAll();
}

static inline void read_lock(bench_rwlock *rwlock) {
    rwlock->ReaderLock();
}

static inline void read_unlock(bench_rwlock *rwlock) {
    rwlock->ReaderUnlock();
}

static inline void write_lock(bench_rwlock *rwlock) {
    rwlock->WriterLock();
}

static inline void write_unlock(bench_rwlock *rwlock) {
    rwlock->WriterUnlock();
}
