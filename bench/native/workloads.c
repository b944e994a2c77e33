/*
 * The workloads, compiled once for each lock, as C or C++. ADAPTER names a header in locks/ that
 * defines bench_mutex, bench_cond, bench_rwlock and inline calls on them.
 */
#include <string.h>

#include "harness.h"

#include ADAPTER

enum { QUEUE_SLOTS = 16, OPS_PER_WRITE = 100, VICTIM_PAUSE_NS = 100000 };

/* Each lock starts a line, and the data has its own, so a lock's size does not move anything. */
static struct __attribute__((aligned(4096))) shared_state {
    OWN_LINE bench_mutex mutex;
    OWN_LINE bench_cond not_empty;
    OWN_LINE bench_cond not_full;
    OWN_LINE bench_rwlock rwlock;

    OWN_LINE uint64_t count;
    uint64_t chain; /* 1, put through all the work done under exclusive holds */
    uint64_t count_again;
    uint64_t put;
    uint64_t taken;
    unsigned producers;
    OWN_LINE uint64_t slots[QUEUE_SLOTS];

    /* Constant during a run. */
    OWN_LINE struct config config;
    uint64_t *waits_ns;
    size_t most_waits;
} shared;

/*
 * One thread's work. Every stretch starts from the result of the last, so the processor cannot
 * overlap the work inside the lock with the work outside.
 */
struct job {
    uint64_t inside;
    uint64_t outside;
    uint64_t last;
};

static inline struct job new_job(void) {
    struct job job = {shared.config.inside, shared.config.outside, 1};
    return job;
}

/* Returns `value`, but not before `earlier` has been computed. */
static inline uint64_t after(uint64_t earlier, uint64_t value) {
    uint64_t zero = 0;
    __asm__("" : "+r"(zero));
    return value + (earlier & zero);
}

static inline void work_reading(struct job *job) {
    if (job->inside) {
        job->last = work(after(job->last, shared.chain), job->inside);
    }
}

static inline void work_writing(struct job *job) {
    if (job->inside) {
        work_reading(job);
        shared.chain = job->last;
    }
}

static inline void work_outside(struct job *job) {
    if (job->outside) {
        job->last = work(job->last, job->outside);
    }
}

static uint64_t total_ops(const struct worker *workers, unsigned count) {
    uint64_t total = 0;
    for (unsigned i = 0; i < count; i++) {
        total += workers[i].ops;
    }
    return total;
}

static void assign(struct worker *workers, unsigned count, void (*body)(struct worker *)) {
    for (unsigned i = 0; i < count; i++) {
        workers[i].body = body;
    }
}

static void check_chain(uint64_t holds) {
    require(shared.chain == work_result(holds * shared.config.inside), "two holders overlapped");
}

static void relock(struct worker *self) {
    struct job job = new_job();
    uint64_t ops = 0;
    while (running()) {
        mutex_lock(&shared.mutex);
        shared.count++;
        work_writing(&job);
        mutex_unlock(&shared.mutex);
        work_outside(&job);
        ops++;
    }
    self->ops = ops;
}

static uint64_t mutex_workload(struct worker *workers, unsigned count) {
    assign(workers, count, relock);
    run_workers(&shared.config, workers);
    uint64_t ops = total_ops(workers, count);
    require(shared.count == ops, "the protected counter lost an update");
    check_chain(ops);
    return ops;
}

/* A wait that is unfinished when the run stops ends as the others leave, and is counted. */
static void visit(struct worker *self) {
    do {
        sleep_ns(VICTIM_PAUSE_NS);
        uint64_t start = now_ns();
        mutex_lock(&shared.mutex);
        uint64_t end = now_ns();
        shared.count++;
        mutex_unlock(&shared.mutex);
        shared.waits_ns[self->ops++] = end - start;
    } while (running() && self->ops < shared.most_waits);
}

static uint64_t victim_workload(struct worker *workers, unsigned count) {
    require(count >= 2, "the victim workload needs two threads");
    struct worker *victim = &workers[count - 1];
    shared.most_waits = shared.config.millis * 1000000 / VICTIM_PAUSE_NS;
    shared.waits_ns = (uint64_t *)allocate(shared.most_waits, sizeof(uint64_t));
    assign(workers, count - 1, relock);
    assign(victim, 1, visit);
    run_workers(&shared.config, workers);
    uint64_t ops = total_ops(workers, count);
    require(shared.count == ops, "the protected counter lost an update");
    check_chain(ops - victim->ops);
    report_waits(shared.waits_ns, victim->ops);
    return ops;
}

static void produce(struct worker *self) {
    struct job job = new_job();
    uint64_t ops = 0;
    while (running()) {
        mutex_lock(&shared.mutex);
        while (shared.put - shared.taken == QUEUE_SLOTS) {
            cond_wait(&shared.not_full, &shared.mutex);
        }
        shared.slots[shared.put % QUEUE_SLOTS] = shared.put;
        shared.put++;
        work_writing(&job);
        cond_signal(&shared.not_empty);
        mutex_unlock(&shared.mutex);
        work_outside(&job);
        ops++;
    }
    mutex_lock(&shared.mutex);
    if (--shared.producers == 0) {
        cond_broadcast(&shared.not_empty);
    }
    mutex_unlock(&shared.mutex);
    self->ops = ops;
}

static void consume(struct worker *self) {
    struct job job = new_job();
    uint64_t ops = 0;
    for (;;) {
        mutex_lock(&shared.mutex);
        while (shared.put == shared.taken && shared.producers > 0) {
            cond_wait(&shared.not_empty, &shared.mutex);
        }
        if (shared.put == shared.taken) {
            break;
        }
        if (shared.slots[shared.taken % QUEUE_SLOTS] != shared.taken) {
            require(false, "an item left the queue out of order");
        }
        shared.taken++;
        work_writing(&job);
        cond_signal(&shared.not_full);
        mutex_unlock(&shared.mutex);
        work_outside(&job);
        ops++;
    }
    mutex_unlock(&shared.mutex);
    self->ops = ops;
}

static uint64_t queue_workload(struct worker *workers, unsigned count) {
    require(count >= 2, "the queue workload needs two threads");
    unsigned producers = count / 2;
    shared.producers = producers;
    assign(workers, producers, produce);
    assign(workers + producers, count - producers, consume);
    run_workers(&shared.config, workers);
    uint64_t items = total_ops(workers, producers);
    require(shared.put == items && shared.taken == items, "the queue lost count");
    require(total_ops(workers, count) == 2 * items, "an item was lost or taken twice");
    check_chain(2 * items);
    return items;
}

static void read_mostly(struct worker *self) {
    struct job job = new_job();
    uint64_t ops = 0;
    unsigned until_write = OPS_PER_WRITE;
    bool torn = false;
    while (running()) {
        if (--until_write == 0) {
            until_write = OPS_PER_WRITE;
            write_lock(&shared.rwlock);
            shared.count++;
            work_writing(&job);
            shared.count_again++;
            write_unlock(&shared.rwlock);
        } else {
            read_lock(&shared.rwlock);
            uint64_t count = shared.count;
            work_reading(&job);
            torn |= count != shared.count_again;
            read_unlock(&shared.rwlock);
        }
        work_outside(&job);
        ops++;
    }
    require(!torn, "a reader saw half of a write");
    self->ops = ops;
}

static uint64_t read_workload(struct worker *workers, unsigned count) {
    assign(workers, count, read_mostly);
    run_workers(&shared.config, workers);
    uint64_t writes = 0;
    for (unsigned i = 0; i < count; i++) {
        writes += workers[i].ops / OPS_PER_WRITE;
    }
    require(shared.count == writes && shared.count_again == writes, "a write was lost");
    check_chain(writes);
    return total_ops(workers, count);
}

int main(int argc, char **argv) {
    shared.config = parse_arguments(argc, argv);
    shared.chain = 1;
    require(mutex_init(&shared.mutex, shared.config.kind), "cannot make a mutex of this kind");
    require(cond_init(&shared.not_empty) && cond_init(&shared.not_full), "cannot make a cond");
    require(rwlock_init(&shared.rwlock), "cannot make a rwlock");

    const char *workload = shared.config.workload;
    unsigned count = shared.config.threads ? shared.config.threads : 1;
    struct worker *workers = (struct worker *)allocate(count, sizeof *workers);
    if (strcmp(workload, "mutex") == 0) {
        report("ops", mutex_workload(workers, count));
    } else if (strcmp(workload, "victim") == 0) {
        report("ops", victim_workload(workers, count));
    } else if (strcmp(workload, "queue") == 0) {
        report("ops", queue_workload(workers, count));
    } else {
        require(strcmp(workload, "read") == 0, "unknown workload");
        report("ops", read_workload(workers, count));
    }
#ifdef REPORT_PROVIDERS
    REPORT_PROVIDERS();
#endif
    return 0;
}
