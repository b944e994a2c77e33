/* Takes one rwlock by rlock's name and by pthread's. ENTRY returns 0 if rlock served both. */
#include <errno.h>
#include <pthread.h>
#include <rlock.h>

int ENTRY(void) {
    static pthread_rwlock_t lock = PTHREAD_RWLOCK_INITIALIZER;
    return rlock_rwlock_wrlock((rlock_rwlock_t *)&lock) != 0 || pthread_rwlock_unlock(&lock) != 0 ||
           pthread_rwlock_unlock(&lock) != EPERM;
}
