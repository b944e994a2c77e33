/* oneTBB's `mutex` and `rw_mutex`, as C++. It has no cond. */
#include <oneapi/tbb/mutex.h>
#include <oneapi/tbb/rw_mutex.h>

typedef tbb::mutex bench_mutex;
typedef tbb::rw_mutex bench_rwlock;

#define mutex_init(mutex, kind) true
#define mutex_lock(mutex) (mutex)->lock()
#define mutex_unlock(mutex) (mutex)->unlock()
#define rwlock_init(rwlock) true
#define read_lock(rwlock) (rwlock)->lock_shared()
#define read_unlock(rwlock) (rwlock)->unlock_shared()
#define write_lock(rwlock) (rwlock)->lock()
#define write_unlock(rwlock) (rwlock)->unlock()

#include "polling_cond.h"
