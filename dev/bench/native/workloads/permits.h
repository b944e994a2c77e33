/* `permits`: even threads move one of `size` permits to a second semaphore, and odd ones back. */
static struct {
    OWN_LINE bench_mutex semaphore;
} sides[2];

static void move_permits(struct worker *self) {
    bench_mutex *from = &sides[self->index % 2].semaphore;
    bench_mutex *to = &sides[1 - self->index % 2].semaphore;
    uint64_t ops = 0;
    for (; running(); ops++) {
        SEM(wait)(from);
        SEM(post)(to);
    }
    /* One spare permit each way, for a thread that is still waiting. */
    SEM(post)(from);
    SEM(post)(to);
    self->ops = ops;
}

static uint64_t permits_workload(struct worker *workers, unsigned count) {
    require(count >= 2, "the permits workload needs two threads");
    SEM(init)(&sides[0].semaphore, 0, shared.config.size);
    SEM(init)(&sides[1].semaphore, 0, 0);
    assign(workers, count, move_permits);
    run_workers(&shared.config, workers);
    int left[2];
    SEM(getvalue)(&sides[0].semaphore, &left[0]);
    SEM(getvalue)(&sides[1].semaphore, &left[1]);
    require(left[0] + left[1] == (int)(shared.config.size + 2 * count), "the permits do not add up");
    return total_ops(workers, count);
}
