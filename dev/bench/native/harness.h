/* What every lock's benchmark shares: arguments, threads, clocks, busy work and the report. */
#ifndef BENCH_HARNESS_H
#define BENCH_HARNESS_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* Two 64-byte cache lines, because some processors fetch lines in pairs. */
#define OWN_LINE __attribute__((aligned(128)))

#define ALWAYS_INLINE static inline __attribute__((always_inline))

enum { MOST_THREADS = 10000, MOST_LINES = 1024 };

struct config {
    const char *workload;
    unsigned size;    /* the cache lines of a list, or the percentage of reads */
    const char *kind; /* default, a type of pthread's mutex, or a classic lock */
    unsigned threads; /* 0: work on the main thread and never start another */
    uint64_t inside;  /* multiplies while the lock is held */
    uint64_t outside; /* multiplies between holds */
    uint64_t inside_ns;
    uint64_t outside_ns;
    uint64_t millis;
    unsigned id_modulus; /* every thread's id is a multiple of this */
};

struct OWN_LINE worker {
    void (*body)(struct worker *);
    unsigned index;
    uint64_t ops;
    uint64_t finished_ns;
    int64_t cpu_ns;
    uint32_t *draws;     /* this thread's random numbers, in the workloads that use any */
    struct times *times; /* what this thread timed, in the workloads that time anything */
};

struct OWN_LINE stop_flag {
    int raised;
};

extern struct stop_flag stop_flag;

/* Relaxed: the flag publishes nothing, and results are read after a join. */
static inline bool running(void) {
    return !__atomic_load_n(&stop_flag.raised, __ATOMIC_RELAXED);
}

/* A chain of `steps` dependent multiplies. Every lock's binary links the same machine code. */
uint64_t work(uint64_t value, uint64_t steps);
/* What `work(1, steps)` returns, without taking the time. */
uint64_t work_result(uint64_t steps);

uint64_t now_ns(void);
/* How many threads a workload waits for before its time starts. Relaxed: it guards nothing. */
extern unsigned latecomers;
void await_latecomers(void);

void sleep_ns(uint64_t ns);
/* For when a sleep is too coarse. Returns the CPU time that it took. */
uint64_t spin_until(uint64_t due_ns);
/* Pins this thread to its n-th allowed CPU, modulo their number. */
void stay_on_cpu(unsigned index);
void *allocate(size_t count, size_t size);
void require(bool holds, const char *complaint);

/* Exits on bad arguments. */
struct config parse_arguments(int argc, char **argv);

/* Runs each worker's body for the configured time, and reports time, CPU and evenness. */
void run_workers(const struct config *config, struct worker *workers);

struct times *new_times(void);
void record(struct times *times, uint64_t ns);
/* In nanoseconds, by nearest rank. */
double percentile(const struct times *times, double percent);

/* The report is one `name value` pair a line. */
void report(const char *name, double value);
void report_times(const struct worker *workers, unsigned count);
/* Names the file that the dynamic linker took `function` from. */
void report_provider(void *function);

#ifdef __cplusplus
}
#endif

#endif
