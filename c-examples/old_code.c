/* Plain pthread code, which moves to rlock with no edit:
 *
 *     cc old_code.c -pthread && rlock run -- ./a.out
 *     cc -include rlock_pthread.h old_code.c -lrlock -pthread && ./a.out
 */
#include <pthread.h>
#include <stdio.h>

enum { THREADS = 4, ROUNDS = 250000 };

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static long count;

static void *add(void *unused) {
    for (int i = 0; i < ROUNDS; i++) {
        pthread_mutex_lock(&lock);
        count++;
        pthread_mutex_unlock(&lock);
    }
    return unused;
}

int main(void) {
    pthread_t threads[THREADS];
    for (int i = 0; i < THREADS; i++) {
        if (pthread_create(&threads[i], NULL, add, NULL) != 0) {
            return 1;
        }
    }
    for (int i = 0; i < THREADS; i++) {
        pthread_join(threads[i], NULL);
    }
    printf("counted %ld of %d\n", count, THREADS * ROUNDS);
    return count != THREADS * ROUNDS;
}
