/* `mutex`: lock, work inside, unlock, work outside. */

/* An adapter whose lock can run a critical section itself defines its own `mutex_call`. */
#ifndef mutex_call
ALWAYS_INLINE void mutex_call(bench_mutex *mutex, void (*section)(void *), void *argument) {
    mutex_lock(mutex);
    section(argument);
    mutex_unlock(mutex);
}
#endif

/* The section's argument is the thread's job. With `keyed`, each hold has a new key. */
ALWAYS_INLINE void repeat(struct worker *self, void (*section)(void *), bool keyed) {
    const uint32_t *keys = self->draws;
    struct job job = new_job();
    uint64_t ops = 0;
    for (; running(); ops++) {
        job.key = keyed ? keys[ops % DRAWS] : 0;
        mutex_call(&shared.mutex, section, &job);
        work_outside(&job);
    }
    self->ops = ops;
}

static inline void count_and_work(void *job) {
    shared.count++;
    work_writing((struct job *)job);
}

static void relock(struct worker *self) {
    repeat(self, count_and_work, false);
}

static uint64_t mutex_workload(struct worker *workers, unsigned count) {
    return run_holders(workers, count, relock);
}
