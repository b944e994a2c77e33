/* `read`: a rwlock, with `size` percent of reads, and the writes evenly between them. */
static struct {
    OWN_LINE bench_rwlock lock;
} rw;

static void read_and_write(struct worker *self) {
    const unsigned write_percent = 100 - shared.config.size;
    struct job job = new_job();
    uint64_t ops = 0;
    bool torn = false;
    for (unsigned owed = 0; running(); ops++) {
        owed += write_percent;
        if (owed >= 100) {
            owed -= 100;
            write_lock(&rw.lock);
            count_and_work(&job);
            shared.count_again++;
            write_unlock(&rw.lock);
        } else {
            read_lock(&rw.lock);
            uint64_t count = shared.count;
            work_reading(&job);
            torn |= count != shared.count_again;
            read_unlock(&rw.lock);
        }
        work_outside(&job);
    }
    require(!torn, "a reader saw half of a write");
    self->ops = ops;
}

static uint64_t read_workload(struct worker *workers, unsigned count) {
    require(shared.config.size <= 100 && rwlock_init(&rw.lock), "cannot make this rwlock");
    assign(workers, count, read_and_write);
    run_workers(&shared.config, workers);
    uint64_t writes = 0;
    for (unsigned i = 0; i < count; i++) {
        writes += workers[i].ops * (100 - shared.config.size) / 100;
    }
    require(shared.count == writes && shared.count_again == writes, "a write was lost");
    check_chain(writes);
    return total_ops(workers, count);
}
