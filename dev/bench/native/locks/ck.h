/* Concurrency Kit's spin lock, or with AS_TICKET its ticket lock. Zero bytes are free. */
#include <ck_spinlock.h>

#define mutex_init(mutex, kind) true

#ifdef AS_TICKET
typedef ck_spinlock_ticket_t bench_mutex;
#define mutex_lock ck_spinlock_ticket_lock
#define mutex_unlock ck_spinlock_ticket_unlock
#else
typedef ck_spinlock_t bench_mutex;
#define mutex_lock ck_spinlock_lock
#define mutex_unlock ck_spinlock_unlock
#endif
