/* One contended lock, whose name and whose holder's name are chosen with -DLOCK and -DWORK. Builds
 * that differ only in those have the same code, so nothing but a check of the file tells them apart. */
#include <pthread.h>
#include <unistd.h>

static pthread_mutex_t LOCK = PTHREAD_MUTEX_INITIALIZER;

static inline __attribute__((always_inline)) void post_entry(void) {
    pthread_mutex_lock(&LOCK);
}

static void *wait_for_lock(void *unused) {
    post_entry();
    pthread_mutex_unlock(&LOCK);
    return unused;
}

/* Holds the lock until another thread sleeps on it, and `meanwhile` has returned. */
static __attribute__((noipa)) void WORK(void (*meanwhile)(void)) {
    pthread_t thread;
    post_entry();
    int alone = __atomic_load_n(&LOCK.__data.__lock, __ATOMIC_RELAXED);
    pthread_create(&thread, NULL, wait_for_lock, NULL);
    while (__atomic_load_n(&LOCK.__data.__lock, __ATOMIC_RELAXED) == alone) {
        usleep(1000);
    }
    meanwhile();
    pthread_mutex_unlock(&LOCK);
    pthread_join(thread, NULL);
}

void contend(void (*meanwhile)(void)) {
    WORK(meanwhile);
}
