/* Programs whose limit is known. Workers print their time, with it and without. */
#include "common.h"

#include <semaphore.h>

enum { WORKERS = 4, ROUNDS = 12 };

static pthread_mutex_t hot_lock = PTHREAD_MUTEX_INITIALIZER;
static sem_t connections;
static atomic_llong worked_ns;

/* Work is a sleep, timed here, since a busy machine makes it longer. */
static void work(int ms) {
    long long began = now_ns();
    sleep_ms(ms);
    worked_ns += now_ns() - began;
}

static void *use_lock(void *unused) {
    for (int round = 0; round < ROUNDS; round++) {
        pthread_mutex_lock(&hot_lock);
        work(15);
        pthread_mutex_unlock(&hot_lock);
        work(5);
    }
    return unused;
}

static void *use_pool(void *unused) {
    for (int round = 0; round < ROUNDS; round++) {
        sem_wait(&connections);
        work(15);
        sem_post(&connections);
        work(5);
    }
    return unused;
}

/* Without the waits, each worker would need only the time of its work. */
static void run_workers(void *(*worker)(void *)) {
    pthread_t threads[WORKERS];
    long long began = now_ns();
    for (int i = 0; i < WORKERS; i++) {
        threads[i] = start(worker, NULL);
    }
    for (int i = 0; i < WORKERS; i++) {
        join(threads[i]);
    }
    printf("%lld %lld\n", now_ns() - began, worked_ns / WORKERS);
}

static void lock(void) {
    run_workers(use_lock);
}

static void pool(void) {
    sem_init(&connections, 0, 1);
    run_workers(use_pool);
}

static void keep_to_one_cpu(void) {
    cpu_set_t one;
    CPU_ZERO(&one);
    CPU_SET(sched_getcpu(), &one);
    EXPECT(sched_setaffinity(0, sizeof one, &one) == 0);
}

static void *compute(void *unused) {
    spin_ns(400000000);
    return unused;
}

static void one_cpu(void) {
    keep_to_one_cpu();
    pthread_t other = start(compute, NULL);
    compute(NULL);
    join(other);
}

static void idle(void) {
    say_ready();
    getchar();
}

static pthread_barrier_t phase;

static FRAME void *straggler(void *unused) {
    keep_others_waiting(1);
    /* Having used up its time slice, it gives way to the thread that it wakes. */
    spin_ns(10000000);
    pthread_barrier_wait(&phase); /* @straggler */
    NO_TAIL_CALL;
    return unused;
}

static void barrier(void) {
    keep_to_one_cpu();
    pthread_barrier_init(&phase, NULL, 2);
    pthread_t last = start(straggler, NULL);
    pthread_barrier_wait(&phase);
    join(last);
}

static void flusher(void) {
    pthread_cond_t never = PTHREAD_COND_INITIALIZER;
    pthread_setname_np(pthread_self(), "flusher");
    pthread_mutex_lock(&hot_lock);
    say_ready();
    for (;;) {
        long long at = now_ns() + 2000000;
        struct timespec deadline = {at / 1000000000, at % 1000000000};
        pthread_cond_clockwait(&never, &hot_lock, CLOCK_MONOTONIC, &deadline);
    }
}

static void *hog_lock(void *count) {
    for (++*(atomic_int *)count;;) {
        pthread_mutex_lock(&hot_lock);
        sleep_ms(50);
        pthread_mutex_unlock(&hot_lock);
    }
    return NULL;
}

/* At any moment, at least two workers are asleep on the lock. */
static void server(void) {
    atomic_int started = 0;
    for (int i = 0; i < WORKERS; i++) {
        start(hog_lock, &started);
    }
    await(&started, WORKERS);
    await_others_asleep();
    say_ready();
    getchar();
}

int main(int argc, char **argv) {
    (void)argc;
    static const struct scenario all[] = {
        SCENARIO(lock),     SCENARIO(pool),    SCENARIO(one_cpu), SCENARIO(idle),
        SCENARIO(barrier), SCENARIO(flusher), SCENARIO(server),
    };
    return run_scenario(all, COUNT(all), argv);
}
