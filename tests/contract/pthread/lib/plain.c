/* A library that was not rebuilt: it always calls pthread's names. */
#include <pthread.h>
#include <stddef.h>

void plain_library_loaded(void) __attribute__((weak));

__attribute__((constructor)) static void tell_the_program(void) {
    if (plain_library_loaded != NULL) {
        plain_library_loaded();
    }
}

#define FORWARD(call)                                                                              \
    int plain_##call(void *object) {                                                               \
        return pthread_##call(object);                                                             \
    }

FORWARD(mutex_lock)
FORWARD(mutex_unlock)
FORWARD(rwlock_rdlock)
FORWARD(rwlock_wrlock)
FORWARD(rwlock_unlock)
FORWARD(spin_lock)
FORWARD(spin_trylock)
FORWARD(spin_unlock)
FORWARD(cond_signal)
FORWARD(barrier_wait)

int plain_cond_wait(void *cond, void *mutex) {
    return pthread_cond_wait(cond, mutex);
}

int plain_once(void *once, void (*routine)(void)) {
    return pthread_once(once, routine);
}

int plain_recursive_mutex_init(void *mutex) {
    pthread_mutexattr_t attr;
    pthread_mutexattr_init(&attr);
    pthread_mutexattr_settype(&attr, PTHREAD_MUTEX_RECURSIVE);
    return pthread_mutex_init(mutex, &attr);
}

int plain_mutex_init(void *mutex, const void *attr) {
    return pthread_mutex_init(mutex, attr);
}
