/* nsync's C library. Its mutex is also its reader-writer lock. */
#include <nsync.h>

typedef nsync_mu bench_mutex;
typedef nsync_cv bench_cond;
typedef nsync_mu bench_rwlock;

#define mutex_init(mutex, kind) (nsync_mu_init(mutex), true)
#define mutex_lock nsync_mu_lock
#define mutex_unlock nsync_mu_unlock
#define cond_init(cond) (nsync_cv_init(cond), true)
#define cond_wait nsync_cv_wait
#define cond_signal nsync_cv_signal
#define cond_broadcast nsync_cv_broadcast
#define rwlock_init(rwlock) (nsync_mu_init(rwlock), true)
#define read_lock nsync_mu_rlock
#define read_unlock nsync_mu_runlock
#define write_lock nsync_mu_lock
#define write_unlock nsync_mu_unlock
