/* Threads that work inside and outside a lock or a pool, for gains.py. Prints their rate.
 *
 * usage: gains (mutex|spin|pool|none) THREADS (sleep|compute) INSIDE_US OUTSIDE_US SECONDS */
#include <pthread.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum { MAX_THREADS = 64, POOL_SIZE = 2, STEPS_PER_US = 500 };

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_spinlock_t spin;
static sem_t pool;
static char guard;
static bool sleeps;
static double inside_us, outside_us;
static struct {
    _Alignas(128) atomic_long rounds;
} counts[MAX_THREADS];

/* Computing is a fixed number of steps, so time without a CPU does not count as work. */
static void work(double us) {
    if (sleeps) {
        usleep(us);
        return;
    }
    unsigned long state = 1;
    for (long step = us * STEPS_PER_US; step > 0; step--) {
        state = state * 6364136223846793005 + 1;
        __asm__ volatile("" : "+r"(state));
    }
}

static void *worker(void *rounds) {
    for (;; ++*(atomic_long *)rounds) {
        switch (guard) {
        case 'm':
            pthread_mutex_lock(&mutex);
            work(inside_us);
            pthread_mutex_unlock(&mutex);
            break;
        case 's':
            pthread_spin_lock(&spin);
            work(inside_us);
            pthread_spin_unlock(&spin);
            break;
        case 'p':
            sem_wait(&pool);
            work(inside_us);
            sem_post(&pool);
            break;
        default:
            work(inside_us);
        }
        work(outside_us);
    }
    return NULL;
}

int main(int argc, char **argv) {
    if (argc != 7 || atoi(argv[2]) > MAX_THREADS) {
        return 2;
    }
    guard = argv[1][0];
    sleeps = strcmp(argv[3], "sleep") == 0;
    inside_us = atof(argv[4]);
    outside_us = atof(argv[5]);
    pthread_spin_init(&spin, PTHREAD_PROCESS_PRIVATE);
    sem_init(&pool, 0, POOL_SIZE);
    for (int i = 0; i < atoi(argv[2]); i++) {
        pthread_t thread;
        if (pthread_create(&thread, NULL, worker, &counts[i].rounds) != 0) {
            return 1;
        }
    }
    usleep(atof(argv[6]) * 1e6);
    long rounds = 0;
    for (int i = 0; i < MAX_THREADS; i++) {
        rounds += counts[i].rounds;
    }
    printf("%f\n", rounds / atof(argv[6]));
    return 0;
}
