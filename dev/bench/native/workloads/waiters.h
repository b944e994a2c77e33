/* `waiters`: `mutex`, but the first hold lasts until every thread has come to the lock. */

static void gather_and_relock(struct worker *self) {
    __atomic_fetch_sub(&latecomers, 1, __ATOMIC_RELAXED); /* see its declaration */
    mutex_lock(&shared.mutex);
    await_latecomers();
    mutex_unlock(&shared.mutex);
    relock(self);
}

static uint64_t waiters_workload(struct worker *workers, unsigned count) {
    latecomers = count;
    return run_holders(workers, count, gather_and_relock);
}
