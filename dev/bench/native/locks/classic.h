/* The classic lock that the KIND argument names. `rlock_any_lock` also notes the holder's id. */
#include <rlock.h>

typedef rlock_any_t *bench_mutex;

#define mutex_init(mutex, kind) ((*(mutex) = rlock_any_new(kind)) != NULL)
#define mutex_lock(mutex) rlock_any_lock(*(mutex))
#define mutex_unlock(mutex) rlock_any_unlock(*(mutex))
