/* The locks and data that the workloads share, and their work. */

/* Each lock and its data start cache lines of their own, so a lock's size moves nothing. */
static struct __attribute__((aligned(4096))) shared_state {
    OWN_LINE bench_mutex mutex;

    OWN_LINE uint64_t count;
    uint64_t chain; /* starts at 1; every exclusive hold multiplies it, so a lost update shows */
    uint64_t count_again;
    uint64_t put;
    uint64_t taken;
    uint64_t released_ns;
    unsigned producers;

    /* Constant during a run. */
    OWN_LINE struct config config;
    struct worker *workers;
} shared;

/*
 * One thread's work. Every stretch starts from the result of the last, so the processor cannot
 * overlap the work inside the lock with the work outside.
 */
struct job {
    uint64_t inside;
    uint64_t outside;
    uint64_t last;
    uint32_t key; /* for a table */
};

static inline struct job new_job(void) {
    struct job job = {shared.config.inside, shared.config.outside, 1, 0};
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

static void give_times(struct worker *workers, unsigned count) {
    for (unsigned i = 0; i < count; i++) {
        workers[i].times = new_times();
    }
}

static void check_chain(uint64_t holds) {
    require(shared.chain == work_result(holds * shared.config.inside), "two holders overlapped");
}

/* Runs workers that add to `shared.count` and work in every hold, and checks both. */
static uint64_t run_holders(struct worker *workers, unsigned count, void (*body)(struct worker *)) {
    assign(workers, count, body);
    run_workers(&shared.config, workers);
    uint64_t ops = total_ops(workers, count);
    require(shared.count == ops, "the protected counter lost an update");
    check_chain(ops);
    return ops;
}
