/* A thousand threads add to one counter in four ways. Only the plain add can fall short, because
 * it is a read and then a write, and another thread can come between them. */
#include <inttypes.h>
#include <pthread.h>
#include <rlock.h>
#include <stdio.h>

enum { THREADS = 1000, ADDS = 2000 };

static int64_t counter;
static rlock_mutex_t mutex = RLOCK_MUTEX_INITIALIZER;
static rlock_waitgroup_t arrivals = RLOCK_WAITGROUP_INITIALIZER;

/* A data race, on purpose. `volatile` keeps the compiler from merging the adds. */
static void add_plainly(void) {
    *(volatile int64_t *)&counter += 1;
}

static void add_under_mutex(void) {
    rlock_mutex_lock(&mutex);
    counter += 1;
    rlock_mutex_unlock(&mutex);
}

static void add_atomically(void) {
    rlock_atomic_i64_add(&counter, 1);
}

static void add_by_cas(void) {
    int64_t seen;
    do {
        seen = rlock_atomic_i64_load(&counter);
    } while (!rlock_atomic_i64_cas(&counter, seen, seen + 1));
}

static struct way {
    const char *name;
    void (*add)(void);
    bool sound;
} ways[] = {
    {"plain", add_plainly, false},
    {"mutex", add_under_mutex, true},
    {"atomic", add_atomically, true},
    {"compare-and-swap", add_by_cas, true},
};

static void *add_often(void *argument) {
    const struct way *way = argument;
    /* Start together, or each thread would be finished before the next exists. */
    rlock_waitgroup_done(&arrivals);
    rlock_waitgroup_wait(&arrivals);
    for (int i = 0; i < ADDS; i++) {
        way->add();
    }
    return NULL;
}

int main(void) {
    static pthread_t threads[THREADS];
    pthread_attr_t small_stack;
    pthread_attr_init(&small_stack);
    pthread_attr_setstacksize(&small_stack, 128 * 1024);

    bool right = true;
    for (size_t w = 0; w < sizeof ways / sizeof *ways; w++) {
        counter = 0;
        rlock_waitgroup_add(&arrivals, THREADS);
        for (int i = 0; i < THREADS; i++) {
            if (pthread_create(&threads[i], &small_stack, add_often, &ways[w]) != 0) {
                fputs("cannot start a thread\n", stderr);
                return 1;
            }
        }
        for (int i = 0; i < THREADS; i++) {
            pthread_join(threads[i], NULL);
        }
        int64_t lost = THREADS * ADDS - counter;
        printf("%-16s %8" PRId64 " counted, %8" PRId64 " lost\n", ways[w].name, counter, lost);
        right = right && (ways[w].sound ? lost == 0 : lost >= 0);
    }
    return right ? 0 : 1;
}
