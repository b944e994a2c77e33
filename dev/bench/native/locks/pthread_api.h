/*
 * libc's locks, which a preload library may replace; or with LINKED, the same calls from rlock.h.
 * AS_SEM, AS_SPIN, AS_SMALL, AS_TICKET and AS_C11 put another kind of lock in the mutex's place.
 */
#ifdef LINKED
#include <rlock.h>
#define TWIN(name) rlock_##name
#define CONSTANT(name) RLOCK_##name
#define SEM(name) rlock_sem_##name
#else
#include <pthread.h>
#include <semaphore.h>
#define TWIN(name) pthread_##name
#define CONSTANT(name) PTHREAD_##name
#define SEM(name) sem_##name
#endif

#if defined(AS_SEM)
typedef SEM(t) bench_mutex;
#define mutex_init(mutex, kind) (SEM(init)(mutex, 0, 1) == 0)
#define mutex_lock(mutex) SEM(wait)(mutex)
#define mutex_unlock(mutex) SEM(post)(mutex)
#define PROVIDED_CALL SEM(post)

#elif defined(AS_SPIN) || (defined(AS_SMALL) && !defined(LINKED))
typedef TWIN(spinlock_t) bench_mutex;
#define mutex_init(mutex, kind) (TWIN(spin_init)(mutex, CONSTANT(PROCESS_PRIVATE)) == 0)
#define mutex_lock(mutex) TWIN(spin_lock)(mutex)
#define mutex_unlock(mutex) TWIN(spin_unlock)(mutex)
#define PROVIDED_CALL TWIN(spin_init)

#elif defined(AS_SMALL) && defined(LINKED)
typedef spin_lock_t bench_mutex;
#define mutex_init(mutex, kind) true
#define mutex_lock spin_lock
#define mutex_unlock spin_unlock
#define PROVIDED_CALL spin_trylock

#elif defined(AS_TICKET)
typedef ticket_lock_t bench_mutex;
#define mutex_init(mutex, kind) true
#define mutex_lock ticket_lock
#define mutex_unlock ticket_unlock
#define PROVIDED_CALL ticket_trylock

#elif defined(AS_C11)
#include <threads.h>
typedef mtx_t bench_mutex;
typedef cnd_t bench_cond;
#define mutex_init(mutex, kind) (mtx_init(mutex, mtx_plain) == thrd_success)
#define mutex_lock mtx_lock
#define mutex_unlock mtx_unlock
#define cond_init(cond) (cnd_init(cond) == thrd_success)
#define cond_wait cnd_wait
#define cond_signal cnd_signal
#define cond_broadcast cnd_broadcast
#define PROVIDED_CALL mtx_lock

#else
typedef TWIN(mutex_t) bench_mutex;
typedef TWIN(cond_t) bench_cond;
typedef TWIN(rwlock_t) bench_rwlock;
typedef TWIN(barrier_t) bench_barrier;

static inline bool mutex_init(bench_mutex *mutex, const char *kind) {
    int type;
    if (strcmp(kind, "adaptive") == 0) {
        type = CONSTANT(MUTEX_ADAPTIVE_NP);
    } else if (strcmp(kind, "recursive") == 0) {
        type = CONSTANT(MUTEX_RECURSIVE);
    } else if (strcmp(kind, "errorcheck") == 0) {
        type = CONSTANT(MUTEX_ERRORCHECK);
    } else {
        return TWIN(mutex_init)(mutex, NULL) == 0;
    }
    TWIN(mutexattr_t) attr;
    return TWIN(mutexattr_init)(&attr) == 0 && TWIN(mutexattr_settype)(&attr, type) == 0 &&
           TWIN(mutex_init)(mutex, &attr) == 0;
}

#define mutex_lock(mutex) TWIN(mutex_lock)(mutex)
#define mutex_unlock(mutex) TWIN(mutex_unlock)(mutex)
#ifdef AS_CALL
#define mutex_call rlock_mutex_call
#endif
#define cond_init(cond) (TWIN(cond_init)(cond, NULL) == 0)
#define cond_wait(cond, mutex) TWIN(cond_wait)(cond, mutex)
#define cond_signal(cond) TWIN(cond_signal)(cond)
#define cond_broadcast(cond) TWIN(cond_broadcast)(cond)
#define rwlock_init(rwlock) (TWIN(rwlock_init)(rwlock, NULL) == 0)
#define read_lock(rwlock) TWIN(rwlock_rdlock)(rwlock)
#define read_unlock(rwlock) TWIN(rwlock_unlock)(rwlock)
#define write_lock(rwlock) TWIN(rwlock_wrlock)(rwlock)
#define write_unlock(rwlock) TWIN(rwlock_unlock)(rwlock)
#define barrier_init(barrier, count) (TWIN(barrier_init)(barrier, NULL, count) == 0)
#define barrier_wait(barrier) TWIN(barrier_wait)(barrier)
#define PROVIDED_CALL TWIN(mutex_lock)

#ifdef LINKED
typedef rlock_counter_t bench_counter;
#define atomic_add(atomic) rlock_atomic_i64_add(atomic, 1)
#define counter_add(counter) rlock_counter_add(counter, 1)
#define counter_sum rlock_counter_sum
#else
/* C has no counter but one shared atomic. SeqCst, as rlock's atomics are. */
typedef int64_t bench_counter;
#define atomic_add(atomic) __atomic_fetch_add(atomic, 1, __ATOMIC_SEQ_CST)
#define counter_add atomic_add
#define counter_sum(counter, sum) (*(sum) = *(counter))
#endif
#endif
