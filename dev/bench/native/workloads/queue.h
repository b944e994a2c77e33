/* `queue`: producers and consumers on a ring, with two condition variables. */
enum { QUEUE_SLOTS = 16 };

static struct queue {
    OWN_LINE bench_cond not_empty;
    OWN_LINE bench_cond not_full;
    OWN_LINE uint64_t slots[QUEUE_SLOTS];
} queue;

static void open_queue(unsigned producers) {
    require(cond_init(&queue.not_empty) && cond_init(&queue.not_full), "cannot make a cond");
    shared.producers = producers;
}

static void stop_producing(void) {
    mutex_lock(&shared.mutex);
    if (--shared.producers == 0) {
        cond_broadcast(&queue.not_empty);
    }
    mutex_unlock(&shared.mutex);
}

/* Locks the mutex and waits for an item. Unlocks it and returns false if no more will come. */
ALWAYS_INLINE bool await_item(void) {
    mutex_lock(&shared.mutex);
    while (shared.put == shared.taken && shared.producers > 0) {
        cond_wait(&queue.not_empty, &shared.mutex);
    }
    if (shared.put == shared.taken) {
        mutex_unlock(&shared.mutex);
        return false;
    }
    return true;
}

static void produce(struct worker *self) {
    struct job job = new_job();
    uint64_t ops = 0;
    while (running()) {
        mutex_lock(&shared.mutex);
        while (shared.put - shared.taken == QUEUE_SLOTS) {
            cond_wait(&queue.not_full, &shared.mutex);
        }
        queue.slots[shared.put % QUEUE_SLOTS] = shared.put;
        shared.put++;
        work_writing(&job);
        cond_signal(&queue.not_empty);
        mutex_unlock(&shared.mutex);
        work_outside(&job);
        ops++;
    }
    stop_producing();
    self->ops = ops;
}

static void consume(struct worker *self) {
    struct job job = new_job();
    uint64_t ops = 0;
    while (await_item()) {
        if (queue.slots[shared.taken % QUEUE_SLOTS] != shared.taken) {
            require(false, "an item left the queue out of order");
        }
        shared.taken++;
        work_writing(&job);
        cond_signal(&queue.not_full);
        mutex_unlock(&shared.mutex);
        work_outside(&job);
        ops++;
    }
    self->ops = ops;
}

static uint64_t queue_workload(struct worker *workers, unsigned count) {
    require(count >= 2, "the queue workload needs two threads");
    unsigned producers = count / 2;
    open_queue(producers);
    assign(workers, producers, produce);
    assign(workers + producers, count - producers, consume);
    run_workers(&shared.config, workers);
    uint64_t items = total_ops(workers, producers);
    require(shared.put == items && shared.taken == items, "the queue lost count");
    require(total_ops(workers, count) == 2 * items, "an item was lost or taken twice");
    check_chain(2 * items);
    return items;
}
