/*
 * The workloads, compiled once for each lock, as C or C++. ADAPTER names a header in locks/ that
 * defines bench_mutex and the calls on it. It gets the workloads of a cond, a rwlock and so on by
 * defining their calls as macros.
 */
#include <string.h>

#include "harness.h"

#include "draws.h"

#include ADAPTER

#include "workloads/common.h"
#include "workloads/mutex.h"

#include "workloads/list.h"
#include "workloads/random.h"
#include "workloads/skewed.h"
#include "workloads/table.h"
#include "workloads/timed.h"
#include "workloads/waiters.h"
#ifdef cond_wait
#include "workloads/broadcast.h"
#include "workloads/queue.h"

#include "workloads/pool.h"
#endif
#ifdef read_lock
#include "workloads/read.h"
#endif
#ifdef barrier_wait
#include "workloads/barrier.h"
#endif
#ifdef atomic_add
#include "workloads/add.h"
#endif
#ifdef AS_SEM
#include "workloads/permits.h"
#endif

/* Each runs the workers, checks the protected data, and returns the number of operations. */
static const struct workload {
    const char *name;
    uint64_t (*run)(struct worker *workers, unsigned count);
} workloads[] = {
    {"mutex", mutex_workload},     {"random", random_workload}, {"skewed", skewed_workload},
    {"list", list_workload},       {"hash", hash_workload},     {"lru", lru_workload},
    {"victim", victim_workload},   {"tail", tail_workload},     {"burst", burst_workload},
    {"unlock", unlock_workload},   {"waiters", waiters_workload},
#ifdef cond_wait
    {"queue", queue_workload},     {"pool", pool_workload},     {"broadcast", broadcast_workload},
#endif
#ifdef read_lock
    {"read", read_workload},
#endif
#ifdef barrier_wait
    {"barrier", barrier_workload},
#endif
#ifdef atomic_add
    {"add", add_workload},         {"counter", add_workload},
#endif
#ifdef AS_SEM
    {"permits", permits_workload},
#endif
};

static const struct workload *find_workload(const char *name) {
    size_t i = 0;
    while (strcmp(workloads[i].name, name) != 0) {
        require(++i < sizeof workloads / sizeof workloads[0], "this lock has no such workload");
    }
    return &workloads[i];
}

int main(int argc, char **argv) {
    shared.config = parse_arguments(argc, argv);
    shared.chain = 1;
    require(mutex_init(&shared.mutex, shared.config.kind), "cannot make a mutex of this kind");

    unsigned count = shared.config.threads ? shared.config.threads : 1;
    shared.workers = (struct worker *)allocate(count, sizeof *shared.workers);
    for (unsigned i = 0; i < count; i++) {
        shared.workers[i].index = i;
    }
    report("ops", find_workload(shared.config.workload)->run(shared.workers, count));
#ifdef PROVIDED_CALL
    /* Lets the driver see which library ran. In a PIE this is the address that calls reach. */
    report_provider((void *)PROVIDED_CALL);
#endif
    return 0;
}
