/* Small jobs on the machine itself: `host calibrate`, `host line` and `host busy`. */
#include <pthread.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "harness.h"

static void calibrate(void) {
    enum { TRIALS = 51, STEPS = 200000 };
    struct times *times = new_times();
    for (int trial = 0; trial < TRIALS; trial++) {
        uint64_t start = now_ns();
        work(start, STEPS);
        record(times, now_ns() - start);
    }
    report("ns_per_step", percentile(times, 50) / STEPS);
}

static struct {
    OWN_LINE uint64_t ball;
} line;

/* Two threads take the first two CPUs, and pass a cache line back and forth. */
static void *play(void *argument) {
    enum { TRIALS = 5, PASSES = 400 };
    uint64_t player = (uintptr_t)argument;
    stay_on_cpu(player);
    uint64_t quickest = UINT64_MAX;
    for (uint64_t turn = player, trial = 1; trial <= TRIALS; trial++) {
        uint64_t start = now_ns();
        for (; turn < trial * PASSES; turn += 2) {
            /* Relaxed, both: the word guards no other data. */
            while (__atomic_load_n(&line.ball, __ATOMIC_RELAXED) != turn) {
            }
            __atomic_store_n(&line.ball, turn + 1, __ATOMIC_RELAXED);
        }
        uint64_t took = now_ns() - start;
        quickest = took < quickest ? took : quickest;
    }
    if (player == 0) {
        report("line_ns", (double)quickest / PASSES);
    }
    return NULL;
}

static void time_a_line(void) {
    pthread_t other;
    require(pthread_create(&other, NULL, play, (void *)1) == 0, "cannot start a thread");
    play(NULL);
    pthread_join(other, NULL);
}

/* Stands for another program that wants a CPU. It cannot outlive the benchmark. */
static void keep_busy(void) {
    pid_t parent = getppid();
    require(puts("busy") >= 0 && fflush(stdout) == 0, "nobody is listening");
    while (getppid() == parent) {
        work(1, 10000000);
    }
}

int main(int argc, char **argv) {
    const char *job = argc == 2 ? argv[1] : "";
    if (strcmp(job, "calibrate") == 0) {
        calibrate();
    } else if (strcmp(job, "line") == 0) {
        time_a_line();
    } else {
        require(strcmp(job, "busy") == 0, "arguments: calibrate | line | busy");
        keep_busy();
    }
    return 0;
}
