/* Abseil, as C++. Its mutex is also its reader-writer lock, and constructors do the set-up. */
#include <absl/synchronization/mutex.h>

typedef absl::Mutex bench_mutex;
typedef absl::CondVar bench_cond;
typedef absl::Mutex bench_rwlock;

#define mutex_init(mutex, kind) \
    (absl::SetMutexDeadlockDetectionMode(absl::OnDeadlockCycle::kIgnore), true)
#define mutex_lock(mutex) (mutex)->Lock()
#define mutex_unlock(mutex) (mutex)->Unlock()
#define cond_init(cond) true
#define cond_wait(cond, mutex) (cond)->Wait(mutex)
#define cond_signal(cond) (cond)->Signal()
#define cond_broadcast(cond) (cond)->SignalAll()
#define rwlock_init(rwlock) true
#define read_lock(rwlock) (rwlock)->ReaderLock()
#define read_unlock(rwlock) (rwlock)->ReaderUnlock()
#define write_lock(rwlock) (rwlock)->WriterLock()
#define write_unlock(rwlock) (rwlock)->WriterUnlock()
