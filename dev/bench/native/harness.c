/* The parts of a benchmark that do not depend on the lock. None of them takes a lock. */
#include "harness.h"

#include <dlfcn.h>
#include <errno.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/time.h>
#include <time.h>
#include <unistd.h>

/* Odd, so that its powers never collapse to zero. */
#define MULTIPLIER UINT64_C(0x9e3779b97f4a7c15)

struct stop_flag stop_flag;
unsigned latecomers;

static int gate[2];
static unsigned id_modulus;
static int roll_call[2]; /* each new thread says whether its id is a multiple of `id_modulus` */

__attribute__((noinline, aligned(64))) uint64_t work(uint64_t value, uint64_t steps) {
    for (uint64_t step = 0; step < steps; step++) {
        value *= MULTIPLIER;
        __asm__ volatile("" : "+r"(value)); /* keeps the compiler from folding the chain */
    }
    return value;
}

uint64_t work_result(uint64_t steps) {
    uint64_t result = 1;
    for (uint64_t power = MULTIPLIER; steps != 0; steps >>= 1) {
        if (steps & 1) {
            result *= power;
        }
        power *= power;
    }
    return result;
}

static uint64_t read_clock(clockid_t clock) {
    struct timespec now;
    clock_gettime(clock, &now);
    return (uint64_t)now.tv_sec * 1000000000 + (uint64_t)now.tv_nsec;
}

uint64_t now_ns(void) {
    return read_clock(CLOCK_MONOTONIC);
}

void sleep_ns(uint64_t ns) {
    struct timespec left = {.tv_sec = ns / 1000000000, .tv_nsec = ns % 1000000000};
    while (nanosleep(&left, &left) != 0 && errno == EINTR) {
    }
}

uint64_t spin_until(uint64_t due_ns) {
    enum { LONGEST_LOOK_NS = 2000 }; /* a longer gap between two readings was an interrupt */
    uint64_t spent = 0;
    for (uint64_t before = now_ns(), now; before < due_ns; before = now) {
        now = now_ns();
        spent += now - before < LONGEST_LOOK_NS ? now - before : 0;
    }
    return spent;
}

void stay_on_cpu(unsigned index) {
    cpu_set_t cpus;
    require(sched_getaffinity(0, sizeof cpus, &cpus) == 0, "cannot list the CPUs");
    unsigned wanted = index % CPU_COUNT(&cpus);
    for (unsigned cpu = 0, seen = 0; cpu < CPU_SETSIZE; cpu++) {
        if (CPU_ISSET(cpu, &cpus) && seen++ != wanted) {
            CPU_CLR(cpu, &cpus);
        }
    }
    require(sched_setaffinity(0, sizeof cpus, &cpus) == 0, "cannot choose a CPU");
}

void require(bool holds, const char *complaint) {
    if (!holds) {
        fprintf(stderr, "%s\n", complaint);
        _exit(1);
    }
}

/* Zeroed and touched now, so that no page fault is timed. */
void *allocate(size_t count, size_t size) {
    void *memory = NULL;
    require(posix_memalign(&memory, 128, count * size) == 0, "out of memory");
    return memset(memory, 0, count * size);
}

static uint64_t parse_number(const char *text, uint64_t least, uint64_t most) {
    char *end;
    uint64_t number = strtoull(text, &end, 10);
    require(end != text && *end == '\0', "an argument is not a number");
    require(least <= number && number <= most, "an argument is out of range");
    return number;
}

struct config parse_arguments(int argc, char **argv) {
    require(argc == 10, "arguments: WORKLOAD SIZE KIND THREADS INSIDE_NS OUTSIDE_NS "
                        "PICOSECONDS_A_STEP MILLISECONDS ID_MODULUS");
    struct config config = {
        .workload = argv[1],
        .size = parse_number(argv[2], 0, MOST_LINES),
        .kind = argv[3],
        .threads = parse_number(argv[4], 0, MOST_THREADS),
        .inside_ns = parse_number(argv[5], 0, UINT32_MAX),
        .outside_ns = parse_number(argv[6], 0, UINT32_MAX),
        .millis = parse_number(argv[8], 1, 3600000),
        .id_modulus = parse_number(argv[9], 1, 1024),
    };
    uint64_t step_ps = parse_number(argv[7], 1, UINT32_MAX);
    config.inside = (config.inside_ns * 1000 + step_ps / 2) / step_ps;
    config.outside = (config.outside_ns * 1000 + step_ps / 2) / step_ps;
    return config;
}

static void raise_stop_flag(int signal_number) {
    (void)signal_number;
    __atomic_store_n(&stop_flag.raised, 1, __ATOMIC_RELAXED); /* see running() */
}

static void run_body(struct worker *worker) {
    uint64_t cpu_before = read_clock(CLOCK_THREAD_CPUTIME_ID);
    worker->body(worker);
    worker->finished_ns = now_ns();
    worker->cpu_ns += read_clock(CLOCK_THREAD_CPUTIME_ID) - cpu_before;
}

static void *thread_main(void *argument) {
    struct worker *worker = argument;
    char byte;
    bool fits = gettid() % id_modulus == 0;
    /* The threads start spread over the CPUs, which the scheduler would take a while to do. */
    cpu_set_t allowed;
    sched_getaffinity(0, sizeof allowed, &allowed);
    if (fits) {
        stay_on_cpu(worker->index);
    }
    require(write(roll_call[1], &fits, 1) == 1, "the roll call failed");
    if (fits) {
        require(read(gate[0], &byte, 1) == 0, "the start gate failed");
        require(sched_setaffinity(0, sizeof allowed, &allowed) == 0, "cannot free a thread");
        run_body(worker);
    }
    return NULL;
}

/* The threads block on a pipe, which unlike a barrier is the same with and without a preload. */
static pthread_t *start_behind_gate(struct worker *workers, unsigned count) {
    pthread_t *threads = allocate(count, sizeof *threads);
    require(pipe(gate) == 0 && pipe(roll_call) == 0, "cannot make a pipe");
    for (unsigned i = 0; i < count;) {
        bool fits;
        int error = pthread_create(&threads[i], NULL, thread_main, &workers[i]);
        require(error == 0 && read(roll_call[0], &fits, 1) == 1, "cannot start a thread");
        if (fits) {
            i++;
        } else {
            pthread_join(threads[i], NULL);
        }
    }
    return threads;
}

void await_latecomers(void) {
    while (__atomic_load_n(&latecomers, __ATOMIC_RELAXED) != 0) {
        sleep_ns(1000000);
    }
}

/* The sleeping main thread is the idle second thread of the one-thread case. */
static void run_threaded(const struct config *config, pthread_t *threads) {
    sleep_ns(config->millis * 1000000);
    raise_stop_flag(0);
    for (unsigned i = 0; i < config->threads; i++) {
        pthread_join(threads[i], NULL);
    }
}

static void run_unthreaded(const struct config *config, struct worker *worker) {
    struct itimerval timer = {
        .it_value = {.tv_sec = config->millis / 1000, .tv_usec = config->millis % 1000 * 1000},
    };
    signal(SIGALRM, raise_stop_flag);
    require(setitimer(ITIMER_REAL, &timer, NULL) == 0, "cannot set a timer");
    run_body(worker);
}

/* Jain's index: 1 when all were served alike, 1/count when one thread got everything. */
static double evenness(const struct worker *workers, unsigned count) {
    double sum = 0;
    double squares = 0;
    for (unsigned i = 0; i < count; i++) {
        double ops = (double)workers[i].ops;
        sum += ops;
        squares += ops * ops;
    }
    return squares > 0 ? sum * sum / (count * squares) : 0;
}

void run_workers(const struct config *config, struct worker *workers) {
    unsigned count = config->threads ? config->threads : 1;
    id_modulus = config->id_modulus;
    pthread_t *threads = config->threads ? start_behind_gate(workers, count) : NULL;
    struct rusage before;
    struct rusage after;

    getrusage(RUSAGE_SELF, &before);
    uint64_t start = now_ns();
    if (threads) {
        bool gathers = latecomers != 0;
        close(gate[1]);
        if (gathers) {
            await_latecomers();
            start = now_ns();
        }
        run_threaded(config, threads);
    } else {
        run_unthreaded(config, workers);
    }
    getrusage(RUSAGE_SELF, &after);
    free(threads);

    uint64_t end = start;
    int64_t cpu_ns = 0;
    for (unsigned i = 0; i < count; i++) {
        end = workers[i].finished_ns > end ? workers[i].finished_ns : end;
        cpu_ns += workers[i].cpu_ns;
    }
    report("wall_s", (double)(end - start) / 1e9);
    report("cpu_s", (double)cpu_ns / 1e9);
    report("switches", after.ru_nvcsw + after.ru_nivcsw - before.ru_nvcsw - before.ru_nivcsw);
    report("evenness", evenness(workers, count));
}

void report(const char *name, double value) {
    printf("%s %.12g\n", name, value);
}

void report_provider(void *function) {
    Dl_info info;
    require(dladdr(function, &info) != 0, "cannot tell where a lock call comes from");
    printf("from %s\n", info.dli_fname);
}
