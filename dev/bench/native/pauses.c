/* Two threads take 64 locks in turn, at many depths of the stack. For each line of input, prints
 * the longest that a turn has taken since the last line, in nanoseconds, and the turns so far.
 * With the argument "crowded" there are eight threads, which never rest. */
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

enum { THREADS = 2, CROWD = 8 };
enum { LOCKS = 64, DEPTHS = 16, HOLD_NS = 2000, TURNS_A_REST = 100, REST_US = 200 };

static pthread_mutex_t locks[LOCKS];
static atomic_llong longest, turns;
static int is_crowded;

static long long now_ns(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * 1000000000LL + time.tv_nsec;
}

static __attribute__((noinline)) void turn(pthread_mutex_t *lock, unsigned depth) {
    if (depth > 0) {
        turn(lock, depth - 1);
    } else {
        pthread_mutex_lock(lock);
        for (long long end = now_ns() + HOLD_NS; now_ns() < end;) {
        }
        turns++;
        pthread_mutex_unlock(lock);
    }
    __asm__ volatile(""); /* No tail call. */
}

static void *work(void *unused) {
    for (unsigned count = 1;; count++) {
        long long start = now_ns();
        /* The clock picks the lock, so that both threads want the same one. */
        turn(&locks[(start >> 20) % LOCKS], count % DEPTHS);
        long long took = now_ns() - start, known = longest;
        while (took > known && !atomic_compare_exchange_weak(&longest, &known, took)) {
        }
        /* Leaves `rlock report` some CPU, so that it seldom preempts a timed turn. */
        if (!is_crowded && count % TURNS_A_REST == 0) {
            usleep(REST_US);
        }
    }
    return unused;
}

int main(int argc, char **argv) {
    is_crowded = argc > 1 && strcmp(argv[1], "crowded") == 0;
    for (int i = 0; i < (is_crowded ? CROWD : THREADS); i++) {
        pthread_t thread;
        if (pthread_create(&thread, NULL, work, NULL) != 0) {
            return 1;
        }
    }
    while (getchar() != EOF) {
        printf("%lld %lld\n", atomic_exchange(&longest, 0), atomic_load(&turns));
        fflush(stdout);
    }
    return 0;
}
