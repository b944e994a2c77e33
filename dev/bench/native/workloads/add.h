/* `add`: every thread adds to one atomic integer. `counter`: to the quickest shared count. */
static struct {
    OWN_LINE int64_t atomic;
    OWN_LINE bench_counter counter;
} sums;

ALWAYS_INLINE void keep_adding(struct worker *self, bool to_counter) {
    uint64_t ops = 0;
    for (; running(); ops++) {
        to_counter ? (void)counter_add(&sums.counter) : (void)atomic_add(&sums.atomic);
    }
    self->ops = ops;
}

static void add_to_atomic(struct worker *self) {
    keep_adding(self, false);
}

static void add_to_counter(struct worker *self) {
    keep_adding(self, true);
}

static uint64_t add_workload(struct worker *workers, unsigned count) {
    assign(workers, count, strcmp(shared.config.workload, "add") ? add_to_counter : add_to_atomic);
    run_workers(&shared.config, workers);
    int64_t counted;
    counter_sum(&sums.counter, &counted);
    require((uint64_t)(counted + sums.atomic) == total_ops(workers, count), "the sum is wrong");
    return total_ops(workers, count);
}
