/* A bounded queue: one mutex and two condition variables, named as in pthread.
 *
 *     cc queue.c -lrlock -pthread
 */
#include <pthread.h>
#include <stdio.h>

#include "rlock.h"

enum { SLOTS = 16, PAIRS = 2, ITEMS = 100000 };

static rlock_mutex_t lock = RLOCK_MUTEX_INITIALIZER;
static rlock_cond_t not_empty = RLOCK_COND_INITIALIZER;
static rlock_cond_t not_full = RLOCK_COND_INITIALIZER;
static long slots[SLOTS];
static long put;
static long taken;

static void *produce(void *unused) {
    for (long item = 1; item <= ITEMS; item++) {
        rlock_mutex_lock(&lock);
        while (put - taken == SLOTS) {
            rlock_cond_wait(&not_full, &lock);
        }
        slots[put++ % SLOTS] = item;
        rlock_cond_signal(&not_empty);
        rlock_mutex_unlock(&lock);
    }
    return unused;
}

static void *consume(void *result) {
    long *sum = result;
    for (long count = 0; count < ITEMS; count++) {
        rlock_mutex_lock(&lock);
        while (put == taken) {
            rlock_cond_wait(&not_empty, &lock);
        }
        *sum += slots[taken++ % SLOTS];
        rlock_cond_signal(&not_full);
        rlock_mutex_unlock(&lock);
    }
    return NULL;
}

int main(void) {
    pthread_t producers[PAIRS];
    pthread_t consumers[PAIRS];
    long sums[PAIRS] = {0};
    long total = 0;

    for (int i = 0; i < PAIRS; i++) {
        if (pthread_create(&producers[i], NULL, produce, NULL) != 0 ||
            pthread_create(&consumers[i], NULL, consume, &sums[i]) != 0) {
            return 1;
        }
    }
    for (int i = 0; i < PAIRS; i++) {
        pthread_join(producers[i], NULL);
        pthread_join(consumers[i], NULL);
        total += sums[i];
    }

    long expected = (long)PAIRS * ITEMS * (ITEMS + 1) / 2;
    printf("%ld items went through the queue: sum %ld, expected %ld\n", taken, total, expected);
    return total != expected;
}
