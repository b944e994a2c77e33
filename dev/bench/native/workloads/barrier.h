/* `barrier`: every thread works for `outside`, then waits for the others. An operation is a phase. */
static struct {
    OWN_LINE bench_barrier barrier;
    OWN_LINE uint64_t last_phase; /* the first thread sets it, before it arrives in that phase */
} meeting;

/* Relaxed throughout: the barrier is what must order these. */
static void meet(struct worker *self) {
    const struct worker *neighbour = &shared.workers[(self->index + 1) % shared.config.threads];
    struct job job = new_job();
    uint64_t phase = 0;
    do {
        work_outside(&job);
        __atomic_store_n(&self->ops, ++phase, __ATOMIC_RELAXED);
        if (self->index == 0 && !running()) {
            __atomic_store_n(&meeting.last_phase, phase, __ATOMIC_RELAXED);
        }
        barrier_wait(&meeting.barrier);
        require(__atomic_load_n(&neighbour->ops, __ATOMIC_RELAXED) >= phase, "a thread left early");
    } while (__atomic_load_n(&meeting.last_phase, __ATOMIC_RELAXED) != phase);
}

static uint64_t barrier_workload(struct worker *workers, unsigned count) {
    require(count >= 2 && barrier_init(&meeting.barrier, count), "cannot make this barrier");
    assign(workers, count, meet);
    run_workers(&shared.config, workers);
    return meeting.last_phase;
}
