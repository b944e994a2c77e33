/* One half of a program: pthread's calls, as one way of compiling sees them. */
#include <pthread.h>

#define SIDE_CALLS(X)                                                                              \
    X(mutex_init, (pthread_mutex_t * m, const pthread_mutexattr_t *a), (m, a))                     \
    X(mutex_lock, (pthread_mutex_t * m), (m))                                                      \
    X(mutex_trylock, (pthread_mutex_t * m), (m))                                                   \
    X(mutex_unlock, (pthread_mutex_t * m), (m))                                                    \
    X(cond_init, (pthread_cond_t * c, const pthread_condattr_t *a), (c, a))                        \
    X(cond_signal, (pthread_cond_t * c), (c))                                                      \
    X(cond_wait, (pthread_cond_t * c, pthread_mutex_t * m), (c, m))                                \
    X(cond_timedwait, (pthread_cond_t * c, pthread_mutex_t * m, const struct timespec *t),         \
      (c, m, t))                                                                                   \
    X(rwlock_trywrlock, (pthread_rwlock_t * l), (l))                                               \
    X(rwlock_rdlock, (pthread_rwlock_t * l), (l))                                                  \
    X(rwlock_wrlock, (pthread_rwlock_t * l), (l))                                                  \
    X(rwlock_unlock, (pthread_rwlock_t * l), (l))                                                  \
    X(barrier_init, (pthread_barrier_t * b, const pthread_barrierattr_t *a, unsigned n),           \
      (b, a, n))                                                                                   \
    X(barrier_wait, (pthread_barrier_t * b), (b))                                                  \
    X(once, (pthread_once_t * o, void (*routine)(void)), (o, routine))

#define FIELD(name, parameters, arguments) int(*name) parameters;
struct side {
    SIDE_CALLS(FIELD)
};

#ifdef __cplusplus
extern "C" {
#endif
const struct side *first_side(void);
const struct side *second_side(void);
#ifdef __cplusplus
}
#endif
