/* Locks only if pthread's calls are there, as libxml2 does. ENTRY returns 0 if it did lock. */
#include <errno.h>
#include <pthread.h>

#pragma weak pthread_mutex_lock
#pragma weak pthread_mutex_trylock

int ENTRY(void) {
    static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
    int (*volatile lock)(pthread_mutex_t *) = pthread_mutex_lock;
    return !lock || lock(&mutex) != 0 || pthread_mutex_trylock(&mutex) != EBUSY;
}
