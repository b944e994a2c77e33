/* A histogram of durations, with 128 buckets for each doubling: to within 1%. */
#include "harness.h"

enum { FINE_BITS = 7, FINE = 1 << FINE_BITS, DOUBLINGS = 36, BUCKETS = FINE * DOUBLINGS };

struct times {
    uint64_t count;
    uint64_t sum;
    uint64_t longest;
    uint64_t buckets[BUCKETS];
};

struct times *new_times(void) {
    return allocate(1, sizeof(struct times));
}

void record(struct times *times, uint64_t ns) {
    unsigned shift = 63 - __builtin_clzll(ns | FINE) - FINE_BITS;
    uint64_t bucket = shift * FINE + (ns >> shift);
    times->buckets[bucket < BUCKETS ? bucket : BUCKETS - 1]++;
    times->count++;
    times->sum += ns;
    times->longest = ns > times->longest ? ns : times->longest;
}

double percentile(const struct times *times, double percent) {
    unsigned bucket = 0;
    for (uint64_t seen = times->buckets[0]; seen * 100.0 < times->count * percent;) {
        seen += times->buckets[++bucket];
    }
    unsigned shift = bucket < FINE ? 0 : bucket / FINE - 1;
    uint64_t top = (((uint64_t)bucket - shift * FINE + 1) << shift) - 1;
    return top < times->longest ? top : times->longest;
}

void report_times(const struct worker *workers, unsigned count) {
    struct times *all = new_times();
    for (unsigned i = 0; i < count; i++) {
        const struct times *times = workers[i].times;
        for (unsigned bucket = 0; bucket < BUCKETS; bucket++) {
            all->buckets[bucket] += times->buckets[bucket];
        }
        all->count += times->count;
        all->sum += times->sum;
        all->longest = times->longest > all->longest ? times->longest : all->longest;
    }
    report("timed", all->count);
    report("total_ms", all->sum / 1e6);
    report("p50_ms", percentile(all, 50) / 1e6);
    report("p99_ms", percentile(all, 99) / 1e6);
    report("p999_ms", percentile(all, 99.9) / 1e6);
    report("max_ms", all->longest / 1e6);
}
