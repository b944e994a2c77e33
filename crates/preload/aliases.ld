/* pthread's names for our functions. The calls on attributes, ceilings and consistency are not
 * here: libc's own work on our objects. */

pthread_mutex_init = rlock_mutex_init;
pthread_mutex_destroy = rlock_mutex_destroy;
pthread_mutex_lock = rlock_mutex_lock;
pthread_mutex_trylock = rlock_mutex_trylock;
pthread_mutex_timedlock = rlock_mutex_timedlock;
pthread_mutex_clocklock = rlock_mutex_clocklock;
pthread_mutex_unlock = rlock_mutex_unlock;

pthread_cond_init = rlock_cond_init;
pthread_cond_destroy = rlock_cond_destroy;
pthread_cond_signal = rlock_cond_signal;
pthread_cond_broadcast = rlock_cond_broadcast;
pthread_cond_wait = rlock_cond_wait;
pthread_cond_timedwait = rlock_cond_timedwait;
pthread_cond_clockwait = rlock_cond_clockwait;

pthread_rwlock_init = rlock_rwlock_init;
pthread_rwlock_destroy = rlock_rwlock_destroy;
pthread_rwlock_rdlock = rlock_rwlock_rdlock;
pthread_rwlock_tryrdlock = rlock_rwlock_tryrdlock;
pthread_rwlock_timedrdlock = rlock_rwlock_timedrdlock;
pthread_rwlock_clockrdlock = rlock_rwlock_clockrdlock;
pthread_rwlock_wrlock = rlock_rwlock_wrlock;
pthread_rwlock_trywrlock = rlock_rwlock_trywrlock;
pthread_rwlock_timedwrlock = rlock_rwlock_timedwrlock;
pthread_rwlock_clockwrlock = rlock_rwlock_clockwrlock;
pthread_rwlock_unlock = rlock_rwlock_unlock;

pthread_barrier_init = rlock_barrier_init;
pthread_barrier_destroy = rlock_barrier_destroy;
pthread_barrier_wait = rlock_barrier_wait;

pthread_spin_init = rlock_spin_init;
pthread_spin_destroy = rlock_spin_destroy;
pthread_spin_lock = rlock_spin_lock_compat;
pthread_spin_trylock = rlock_spin_trylock_compat;
pthread_spin_unlock = rlock_spin_unlock;

pthread_once = rlock_once;

/* Programs linked before glibc 2.34 may use these. */
__pthread_mutex_init = rlock_mutex_init;
__pthread_mutex_destroy = rlock_mutex_destroy;
__pthread_mutex_lock = rlock_mutex_lock;
__pthread_mutex_trylock = rlock_mutex_trylock;
__pthread_mutex_unlock = rlock_mutex_unlock;
__pthread_rwlock_init = rlock_rwlock_init;
__pthread_rwlock_destroy = rlock_rwlock_destroy;
__pthread_rwlock_rdlock = rlock_rwlock_rdlock;
__pthread_rwlock_tryrdlock = rlock_rwlock_tryrdlock;
__pthread_rwlock_wrlock = rlock_rwlock_wrlock;
__pthread_rwlock_trywrlock = rlock_rwlock_trywrlock;
__pthread_rwlock_unlock = rlock_rwlock_unlock;
__pthread_once = rlock_once;
