/* `random`: as `mutex`, but each stretch of work is drawn from an exponential distribution. */
static void relock_randomly(struct worker *self) {
    const uint32_t *inside = self->draws;
    const uint32_t *outside = inside + DRAWS;
    struct job job = new_job();
    uint64_t ops = 0;
    while (running()) {
        job.inside = inside[ops % DRAWS];
        job.outside = outside[ops % DRAWS];
        mutex_call(&shared.mutex, count_and_work, &job);
        work_outside(&job);
        ops++;
    }
    self->ops = ops;
}

static uint64_t random_workload(struct worker *workers, unsigned count) {
    for (unsigned i = 0; i < count; i++) {
        workers[i].draws = new_draws(2);
        draw_exponential(workers[i].draws, shared.config.inside, 2 * i);
        draw_exponential(workers[i].draws + DRAWS, shared.config.outside, 2 * i + 1);
    }
    assign(workers, count, relock_randomly);
    run_workers(&shared.config, workers);

    uint64_t steps = 0;
    for (unsigned i = 0; i < count; i++) {
        for (unsigned draw = 0; draw < DRAWS; draw++) {
            steps += times_drawn(draw, workers[i].ops) * workers[i].draws[draw];
        }
    }
    uint64_t ops = total_ops(workers, count);
    require(shared.count == ops, "the protected counter lost an update");
    require(shared.chain == work_result(steps), "two holders overlapped");
    return ops;
}
