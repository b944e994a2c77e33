/*
 * The atomics, the counter, the semaphore and the spin lock, each beside its baseline.
 * The harness's KIND argument is `rlock` or `baseline`. Both sides run the same loop on the same
 * addresses, and every run checks its count.
 */
#include <pthread.h>
#include <rlock.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <string.h>

#include "harness.h"

enum { QUEUE_SLOTS = 16 };

union OWN_LINE primitive {
    int64_t plain;
    _Atomic int64_t c11;
    rlock_sem_t rlock_sem;
    sem_t sem;
    spin_lock_t rlock_spin;
    pthread_spinlock_t spin;
};

static struct __attribute__((aligned(4096))) {
    union primitive first;
    union primitive second;
    OWN_LINE uint64_t count;
    OWN_LINE struct config config;
    struct worker *workers;
    OWN_LINE rlock_counter_t counter;
} shared;

/* A worker that runs `step` until the time is up. */
#define REPEAT(name, step)                                                                         \
    static void name(struct worker *worker) {                                                      \
        uint64_t ops = 0;                                                                          \
        for (; running(); ops++) {                                                                 \
            step;                                                                                  \
        }                                                                                          \
        worker->ops = ops;                                                                         \
    }

REPEAT(add_c11, atomic_fetch_add(&shared.first.c11, 1))
REPEAT(add_rlock, rlock_atomic_i64_add(&shared.first.plain, 1))
REPEAT(add_counter, rlock_counter_add(&shared.counter, 1))

typedef void operation(union primitive *);

#define OPERATION(name, call)                                                                      \
    static inline void name(union primitive *it) {                                                 \
        call;                                                                                      \
    }

OPERATION(wait_libc, sem_wait(&it->sem))
OPERATION(post_libc, sem_post(&it->sem))
OPERATION(wait_rlock, rlock_sem_wait(&it->rlock_sem))
OPERATION(post_rlock, rlock_sem_post(&it->rlock_sem))
OPERATION(lock_libc, pthread_spin_lock(&it->spin))
OPERATION(unlock_libc, pthread_spin_unlock(&it->spin))
OPERATION(lock_rlock, spin_lock(&it->rlock_spin))
OPERATION(unlock_rlock, spin_unlock(&it->rlock_spin))

#define ALWAYS_INLINE static inline __attribute__((always_inline))

ALWAYS_INLINE void take_as_lock(struct worker *worker, operation *take, operation *give) {
    const struct config config = shared.config;
    uint64_t ops = 0;
    for (uint64_t value = 1; running(); ops++) {
        take(&shared.first);
        shared.count++;
        value = config.inside ? work(value, config.inside) : value;
        give(&shared.first);
        value = config.outside ? work(value, config.outside) : value;
    }
    worker->ops = ops;
}

/* Even workers turn free slots into items, and odd ones turn them back. */
ALWAYS_INLINE void pass_items(struct worker *worker, operation *take, operation *give) {
    bool produces = (worker - shared.workers) % 2 == 0;
    union primitive *from = produces ? &shared.first : &shared.second;
    union primitive *to = produces ? &shared.second : &shared.first;
    uint64_t ops = 0;
    for (; running(); ops++) {
        take(from);
        give(to);
    }
    /* One spare permit each way, for a thread that is still waiting. */
    give(from);
    give(to);
    worker->ops = ops;
}

#define WORKER(name, loop, take, give)                                                             \
    static void name(struct worker *worker) {                                                      \
        loop(worker, take, give);                                                                  \
    }

WORKER(sem_libc, take_as_lock, wait_libc, post_libc)
WORKER(sem_rlock, take_as_lock, wait_rlock, post_rlock)
WORKER(items_libc, pass_items, wait_libc, post_libc)
WORKER(items_rlock, pass_items, wait_rlock, post_rlock)
WORKER(spin_libc, take_as_lock, lock_libc, unlock_libc)
WORKER(spin_rlock, take_as_lock, lock_rlock, unlock_rlock)

static void set_permits(bool ours, unsigned first) {
    if (ours) {
        rlock_sem_init(&shared.first.rlock_sem, 0, first);
        rlock_sem_init(&shared.second.rlock_sem, 0, 0);
    } else {
        sem_init(&shared.first.sem, 0, first);
        sem_init(&shared.second.sem, 0, 0);
    }
}

static uint64_t permits(bool ours, union primitive *it) {
    int value = 0;
    if (ours) {
        rlock_sem_getvalue(&it->rlock_sem, &value);
    } else {
        sem_getvalue(&it->sem, &value);
    }
    return (uint64_t)value;
}

static bool is(const char *workload) {
    return strcmp(shared.config.workload, workload) == 0;
}

/* Returns the operations of all workers. */
static uint64_t run(void (*body)(struct worker *)) {
    unsigned threads = shared.config.threads;
    shared.workers = allocate(threads, sizeof *shared.workers);
    for (unsigned i = 0; i < threads; i++) {
        shared.workers[i].body = body;
    }
    run_workers(&shared.config, shared.workers);
    uint64_t ops = 0;
    for (unsigned i = 0; i < threads; i++) {
        ops += shared.workers[i].ops;
    }
    return ops;
}

int main(int argc, char **argv) {
    shared.config = parse_arguments(argc, argv);
    bool ours = strcmp(shared.config.kind, "rlock") == 0;
    require(ours || strcmp(shared.config.kind, "baseline") == 0, "KIND is rlock or baseline");
    require(shared.config.threads > 0, "a run takes at least one thread");

    uint64_t ops;
    if (is("add") || is("counter")) {
        int64_t sum = 0;
        ops = run(!ours ? add_c11 : is("add") ? add_rlock : add_counter);
        rlock_counter_sum(&shared.counter, &sum);
        require((uint64_t)(sum + shared.first.plain) == ops, "the sum is wrong");
    } else if (is("sem")) {
        set_permits(ours, 1);
        ops = run(ours ? sem_rlock : sem_libc);
        require(shared.count == ops, "the protected count is wrong");
    } else if (is("handoff") || is("items")) {
        unsigned slots = is("items") ? QUEUE_SLOTS : 1;
        set_permits(ours, slots);
        ops = run(ours ? items_rlock : items_libc);
        uint64_t left = permits(ours, &shared.first) + permits(ours, &shared.second);
        require(left == slots + 2 * shared.config.threads, "a permit was lost or made up");
    } else {
        require(is("spin"), "WORKLOAD is add, counter, sem, handoff, items or spin");
        if (ours) {
            rlock_spin_init(&shared.first.rlock_spin, RLOCK_PROCESS_PRIVATE);
        } else {
            pthread_spin_init(&shared.first.spin, PTHREAD_PROCESS_PRIVATE);
        }
        ops = run(ours ? spin_rlock : spin_libc);
        require(shared.count == ops, "the protected count is wrong");
    }
    report("ops", (double)ops);
    return 0;
}
