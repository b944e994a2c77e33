/* `skewed`: many mutexes, of which the k-th is taken 1/k as often as the first. */
enum { BUCKETS = 256 };

/* As in a hash table, the data follows its lock, within one cache line for every peer. */
static struct bucket {
    OWN_LINE bench_mutex mutex;
    uint64_t count;
    uint64_t chain;
} buckets[BUCKETS];

static void visit_buckets(struct worker *self) {
    const uint32_t *choices = self->draws;
    struct job job = new_job();
    uint64_t ops = 0;
    while (running()) {
        struct bucket *bucket = &buckets[choices[ops % DRAWS]];
        mutex_lock(&bucket->mutex);
        bucket->count++;
        if (job.inside) {
            job.last = work(after(job.last, bucket->chain), job.inside);
            bucket->chain = job.last;
        }
        mutex_unlock(&bucket->mutex);
        work_outside(&job);
        ops++;
    }
    self->ops = ops;
}

static uint64_t skewed_workload(struct worker *workers, unsigned count) {
    for (unsigned i = 0; i < BUCKETS; i++) {
        require(mutex_init(&buckets[i].mutex, shared.config.kind), "cannot make a mutex");
        buckets[i].chain = 1;
    }
    for (unsigned i = 0; i < count; i++) {
        workers[i].draws = new_draws(1);
        draw_zipf(workers[i].draws, BUCKETS, i);
    }
    assign(workers, count, visit_buckets);
    run_workers(&shared.config, workers);

    uint64_t holds[BUCKETS] = {0};
    for (unsigned i = 0; i < count; i++) {
        for (unsigned draw = 0; draw < DRAWS; draw++) {
            holds[workers[i].draws[draw]] += times_drawn(draw, workers[i].ops);
        }
    }
    for (unsigned i = 0; i < BUCKETS; i++) {
        uint64_t chain = work_result(holds[i] * shared.config.inside);
        require(buckets[i].count == holds[i], "a protected counter lost an update");
        require(buckets[i].chain == chain, "two holders overlapped");
    }
    return total_ops(workers, count);
}
