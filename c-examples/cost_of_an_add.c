/* What one add costs with nobody competing: plain, atomic, and under a mutex. The times are only
 * printed; the exit status says whether every add was counted. */
#include <pthread.h>
#include <rlock.h>
#include <stdio.h>
#include <time.h>

enum { ADDS = 2000000, ROUNDS = 5 };

static int64_t counter;
static rlock_mutex_t mutex = RLOCK_MUTEX_INITIALIZER;

static void add_plainly(void) {
    for (int i = 0; i < ADDS; i++) {
        /* `volatile` keeps the compiler from merging the adds. */
        *(volatile int64_t *)&counter += 1;
    }
}

static void add_atomically(void) {
    for (int i = 0; i < ADDS; i++) {
        rlock_atomic_i64_add(&counter, 1);
    }
}

static void add_under_mutex(void) {
    for (int i = 0; i < ADDS; i++) {
        rlock_mutex_lock(&mutex);
        counter += 1;
        rlock_mutex_unlock(&mutex);
    }
}

static double now_ns(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double)time.tv_sec * 1e9 + (double)time.tv_nsec;
}

/* Nanoseconds for one add, in the quickest round. */
static double cost_of(void (*add)(void)) {
    double best = 0;
    for (int round = 0; round < ROUNDS; round++) {
        double start = now_ns();
        add();
        double cost = (now_ns() - start) / ADDS;
        best = round == 0 || cost < best ? cost : best;
    }
    return best;
}

static void *measure(void *unused) {
    double plain = cost_of(add_plainly);
    double atomic = cost_of(add_atomically);
    double locked = cost_of(add_under_mutex);
    printf("plain  %6.2f ns\n", plain);
    printf("atomic %6.2f ns, %4.1f times plain  (published: about 3)\n", atomic, atomic / plain);
    printf("mutex  %6.2f ns, %4.1f times atomic (published: about 1.7)\n", locked,
           locked / atomic);
    return unused;
}

int main(void) {
    /* On a second thread, since a mutex skips its atomic instruction in a process with only one. */
    pthread_t thread;
    if (pthread_create(&thread, NULL, measure, NULL) != 0) {
        fputs("cannot start a thread\n", stderr);
        return 1;
    }
    pthread_join(thread, NULL);
    return counter == 3 * ROUNDS * ADDS ? 0 : 1;
}
