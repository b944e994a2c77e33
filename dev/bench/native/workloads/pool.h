/*
 * `pool`: the first thread submits jobs at random times, on average `outside` apart, and the others
 * run them, for `inside` each and without the lock. A job's latency is from when it was due until a
 * worker has it. The CPU that the first thread spends waiting for the next arrival is left out.
 */
enum { POOL_SLOTS = 4096 };

static uint64_t due_ns[POOL_SLOTS];

static void submit(struct worker *self) {
    uint64_t due = now_ns();
    do {
        due += self->draws[self->ops++ % DRAWS];
        self->cpu_ns -= spin_until(due);
        mutex_lock(&shared.mutex);
        while (shared.put - shared.taken == POOL_SLOTS) {
            cond_wait(&queue.not_full, &shared.mutex);
        }
        due_ns[shared.put++ % POOL_SLOTS] = due;
        mutex_unlock(&shared.mutex);
        cond_signal(&queue.not_empty);
    } while (running());
    stop_producing();
}

static void serve(struct worker *self) {
    for (uint64_t value = 1; await_item(); self->ops++) {
        if (shared.put - shared.taken == POOL_SLOTS) {
            cond_signal(&queue.not_full);
        }
        uint64_t due = due_ns[shared.taken++ % POOL_SLOTS];
        mutex_unlock(&shared.mutex);
        record(self->times, now_ns() - due);
        value = work(value, shared.config.inside);
    }
}

static uint64_t pool_workload(struct worker *workers, unsigned count) {
    require(count >= 2, "the pool workload needs two threads");
    open_queue(1);
    workers->draws = new_draws(1);
    draw_exponential(workers->draws, shared.config.outside_ns, 0);
    assign(workers, 1, submit);
    assign(workers + 1, count - 1, serve);
    give_times(workers + 1, count - 1);
    run_workers(&shared.config, workers);
    require(total_ops(workers + 1, count - 1) == workers->ops, "a job was lost or run twice");
    report_times(workers + 1, count - 1);
    return workers->ops;
}
