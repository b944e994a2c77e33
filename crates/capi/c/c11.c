/* C11's calls, on rlock's mutex, cond and once. As in glibc, the objects are pthread's and only the
 * results differ, so a program may use both sets of calls on one object. */
#include <errno.h>
#include <stddef.h>
#include <sys/types.h>

#include "caller.h"

#ifdef __GLIBC__
int rlock_mutex_init(void *mutex, const void *attributes);
int rlock_mutex_destroy(void *mutex);
int rlock_cond_init(void *cond, const void *attributes);
int rlock_cond_destroy(void *cond);
int rlock_cond_signal(void *cond);
int rlock_cond_broadcast(void *cond);

/* A call whose result is translated cannot be a tail call, so it tells the diagnostics its caller.
 * The others fail only for NULL. */
int rlock_private_mutex_lock_from(void *mutex, struct caller);
int rlock_private_mutex_trylock_from(void *mutex, struct caller);
int rlock_private_mutex_timedlock_from(void *mutex, const void *deadline, struct caller);
int rlock_private_mutex_unlock_from(void *mutex, struct caller);
int rlock_private_cond_wait_from(void *cond, void *mutex, struct caller);
int rlock_private_cond_timedwait_from(void *cond, void *mutex, const void *deadline, struct caller);
#define TRANSLATED(name, ...) translate(rlock_private_##name##_from(__VA_ARGS__, CALLER))

/* The values in <threads.h>, whose declarations would clash with our untyped ones. */
enum { THRD_SUCCESS, THRD_BUSY, THRD_ERROR, THRD_NOMEM, THRD_TIMEDOUT };
enum { MTX_RECURSIVE = 1, MTX_TIMED = 2 };

static inline int translate(int error) {
    if (__builtin_expect(error == 0, 1)) {
        return THRD_SUCCESS;
    }
    return error == EBUSY ? THRD_BUSY : error == ETIMEDOUT ? THRD_TIMEDOUT : THRD_ERROR;
}

int rlock_private_mtx_init(void *mutex, int type) {
    /* glibc's attribute begins with the type, and PTHREAD_MUTEX_RECURSIVE is 1. */
    static const pthread_mutexattr_t RECURSIVE = {.__size = {1}};
    const void *attributes = (type & ~MTX_TIMED) == MTX_RECURSIVE ? &RECURSIVE : NULL;
    return mutex == NULL ? THRD_ERROR : rlock_mutex_init(mutex, attributes);
}

int rlock_private_mtx_destroy(void *mutex) {
    return rlock_mutex_destroy(mutex);
}

int rlock_private_mtx_lock(void *mutex) {
    return TRANSLATED(mutex_lock, mutex);
}

int rlock_private_mtx_trylock(void *mutex) {
    return TRANSLATED(mutex_trylock, mutex);
}

int rlock_private_mtx_timedlock(void *mutex, const void *deadline) {
    return TRANSLATED(mutex_timedlock, mutex, deadline);
}

int rlock_private_mtx_unlock(void *mutex) {
    return TRANSLATED(mutex_unlock, mutex);
}

int rlock_private_cnd_init(void *cond) {
    return cond == NULL ? THRD_ERROR : rlock_cond_init(cond, NULL);
}

int rlock_private_cnd_destroy(void *cond) {
    return rlock_cond_destroy(cond);
}

int rlock_private_cnd_signal(void *cond) {
    return cond == NULL ? THRD_ERROR : rlock_cond_signal(cond);
}

int rlock_private_cnd_broadcast(void *cond) {
    return cond == NULL ? THRD_ERROR : rlock_cond_broadcast(cond);
}

int rlock_private_cnd_wait(void *cond, void *mutex) {
    return TRANSLATED(cond_wait, cond, mutex);
}

int rlock_private_cnd_timedwait(void *cond, void *mutex, const void *deadline) {
    return TRANSLATED(cond_timedwait, cond, mutex, deadline);
}
#endif
