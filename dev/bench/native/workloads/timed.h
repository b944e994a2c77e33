/* The workloads that read the clock around a mutex's calls. */
enum { VICTIM_PAUSE_NS = 100000, BURST_HOLDS = 20, SHORTEST_PERIOD_NS = 500000, EARLY_NS = 120000 };

/* `victim`: the last thread seldom locks, and times its waits. The others run `mutex`. */
static void visit(struct worker *self) {
    /* A wait that is unfinished when the run stops ends as the others leave, and is counted. */
    do {
        sleep_ns(VICTIM_PAUSE_NS);
        uint64_t asked = now_ns();
        mutex_lock(&shared.mutex);
        uint64_t got = now_ns();
        shared.count++;
        mutex_unlock(&shared.mutex);
        record(self->times, got - asked);
        self->ops++;
    } while (running());
}

static uint64_t victim_workload(struct worker *workers, unsigned count) {
    require(count >= 2, "the victim workload needs two threads");
    struct worker *victim = &workers[count - 1];
    assign(workers, count - 1, relock);
    assign(victim, 1, visit);
    give_times(victim, 1);
    run_workers(&shared.config, workers);
    uint64_t ops = total_ops(workers, count);
    require(shared.count == ops, "the protected counter lost an update");
    check_chain(ops - victim->ops);
    report_times(victim, 1);
    return ops;
}

static uint64_t run_timed(struct worker *workers, unsigned count, void (*body)(struct worker *)) {
    give_times(workers, count);
    uint64_t ops = run_holders(workers, count, body);
    report_times(workers, count);
    return ops;
}

/* `tail`: as `mutex`, and every thread times every wait. */
static void time_locks(struct worker *self) {
    for (struct job job = new_job(); running(); self->ops++) {
        uint64_t asked = now_ns();
        mutex_lock(&shared.mutex);
        uint64_t got = now_ns();
        count_and_work(&job);
        mutex_unlock(&shared.mutex);
        record(self->times, got - asked);
        work_outside(&job);
    }
}

static uint64_t tail_workload(struct worker *workers, unsigned count) {
    return run_timed(workers, count, time_locks);
}

/* `unlock`: as `mutex`, and every thread times every unlock. */
static void time_unlocks(struct worker *self) {
    for (struct job job = new_job(); running(); self->ops++) {
        mutex_lock(&shared.mutex);
        count_and_work(&job);
        uint64_t start = now_ns();
        mutex_unlock(&shared.mutex);
        record(self->times, now_ns() - start);
        work_outside(&job);
    }
}

static uint64_t unlock_workload(struct worker *workers, unsigned count) {
    return run_timed(workers, count, time_unlocks);
}

/*
 * `burst`: the threads wake together, each times a run of holds, and they sleep again for most of
 * the period. A holder also notes for how long the lock stood free while it waited.
 */
static struct times *stood_free; /* guarded by the mutex */

static void time_bursts(struct worker *self) {
    const struct config *config = &shared.config;
    uint64_t all_work = config->threads * BURST_HOLDS * (config->inside_ns + config->outside_ns);
    uint64_t period = SHORTEST_PERIOD_NS + 2 * all_work;
    struct job job = new_job();
    /* Left alone, the threads would wake on one CPU, or too far apart, and never meet. */
    stay_on_cpu(self->index);
    do {
        uint64_t awake = now_ns() + EARLY_NS;
        uint64_t pause = period - awake % period;
        sleep_ns(pause);
        spin_until(awake + pause);
        uint64_t start = now_ns();
        for (unsigned i = 0; i < BURST_HOLDS; i++, self->ops++) {
            uint64_t asked = now_ns();
            mutex_lock(&shared.mutex);
            if (shared.released_ns > asked) {
                record(stood_free, now_ns() - shared.released_ns);
            }
            count_and_work(&job);
            shared.released_ns = now_ns();
            mutex_unlock(&shared.mutex);
            work_outside(&job);
        }
        record(self->times, now_ns() - start);
    } while (running());
}

static uint64_t burst_workload(struct worker *workers, unsigned count) {
    stood_free = new_times();
    uint64_t ops = run_timed(workers, count, time_bursts);
    report("free_max_ms", percentile(stood_free, 100) / 1e6);
    return ops;
}
