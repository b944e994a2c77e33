/* Waits for 10 ms by the clock that the program sees: in a cond, a semaphore or a C11 cond. */
#include <errno.h>
#include <pthread.h>
#include <semaphore.h>
#include <string.h>
#include <threads.h>
#include <time.h>

int main(int argc, char **argv) {
    static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
    static pthread_cond_t cond = PTHREAD_COND_INITIALIZER;
    struct timespec deadline;
    clock_gettime(CLOCK_REALTIME, &deadline);
    deadline.tv_nsec += 10000000;
    deadline.tv_sec += deadline.tv_nsec / 1000000000;
    deadline.tv_nsec %= 1000000000;
    pthread_mutex_lock(&mutex);
    if (argc > 1 && strcmp(argv[1], "sem") == 0) {
        sem_t sem;
        return sem_init(&sem, 0, 0) || !sem_timedwait(&sem, &deadline) || errno != ETIMEDOUT;
    }
    if (argc > 1 && strcmp(argv[1], "cnd") == 0) {
        return cnd_timedwait((cnd_t *)&cond, (mtx_t *)&mutex, &deadline) != thrd_timedout;
    }
    return pthread_cond_timedwait(&cond, &mutex, &deadline) != ETIMEDOUT;
}
