/*
 * `broadcast`: the first thread announces a generation to all the others, and waits until each has
 * seen it. An operation is one generation.
 */
static struct generations {
    OWN_LINE bench_cond announced;
    OWN_LINE bench_cond seen_by_all;
    OWN_LINE uint64_t current;
    unsigned yet_to_see;
    bool over;
} generations;

static void announce(struct worker *self) {
    struct job job = new_job();
    uint64_t ops = 0;
    do {
        mutex_lock(&shared.mutex);
        generations.current++;
        generations.yet_to_see = shared.config.threads - 1;
        work_writing(&job);
        cond_broadcast(&generations.announced);
        while (generations.yet_to_see > 0) {
            cond_wait(&generations.seen_by_all, &shared.mutex);
        }
        mutex_unlock(&shared.mutex);
        work_outside(&job);
        ops++;
    } while (running());
    mutex_lock(&shared.mutex);
    generations.over = true;
    cond_broadcast(&generations.announced);
    mutex_unlock(&shared.mutex);
    self->ops = ops;
}

static void follow(struct worker *self) {
    struct job job = new_job();
    uint64_t seen = 0;
    for (;;) {
        mutex_lock(&shared.mutex);
        while (generations.current == seen && !generations.over) {
            cond_wait(&generations.announced, &shared.mutex);
        }
        if (generations.over) {
            break;
        }
        seen++;
        work_writing(&job);
        if (--generations.yet_to_see == 0) {
            cond_signal(&generations.seen_by_all);
        }
        mutex_unlock(&shared.mutex);
        work_outside(&job);
    }
    mutex_unlock(&shared.mutex);
    self->ops = seen;
}

static uint64_t broadcast_workload(struct worker *workers, unsigned count) {
    require(count >= 2, "the broadcast workload needs two threads");
    require(cond_init(&generations.announced), "cannot make a cond");
    require(cond_init(&generations.seen_by_all), "cannot make a cond");
    assign(workers, 1, announce);
    assign(workers + 1, count - 1, follow);
    run_workers(&shared.config, workers);
    for (unsigned i = 0; i < count; i++) {
        require(workers[i].ops == generations.current, "a waiter missed a generation");
    }
    check_chain(generations.current * count);
    return generations.current;
}
