/* usage: soak SECONDS SEED [SCENARIO]
 *
 * Runs the scenarios in turn, each at least once. A round is a new process, whose seed fixes its
 * conditions and seeds its threads; the schedule is still the kernel's. This process is the
 * watchdog.
 *
 * SOAK_TIMEOUT    seconds without progress that count as a hang (30)
 * SOAK_KEEP       if set, a hung round is kept for a debugger */
#include "soak.h"

#include <dlfcn.h>
#include <inttypes.h>
#include <signal.h>
#include <stdio.h>
#include <sys/wait.h>

enum { POLLS_PER_SECOND = 200 };

struct conditions conditions;
struct board *board;

static struct scenario {
    const char *name;
    void (*run)(void);
    unsigned period; /* it runs in one pass of this many */
    uint64_t rounds;
    uint64_t calls;
} scenarios[] = {
#define SCENARIO(id, every) {.name = #id, .run = soak_##id, .period = every}
    SCENARIO(lock, 1),
    SCENARIO(lock_all, 2),
    SCENARIO(catalogue, 1),
    SCENARIO(rwlock, 1),
    SCENARIO(time_outs, 3),
    SCENARIO(cond, 1),
    SCENARIO(cancel, 1),
    SCENARIO(barrier, 3),
    SCENARIO(once, 3),
    SCENARIO(waitgroup, 3),
    SCENARIO(semaphore, 1),
    SCENARIO(parker, 4),
    SCENARIO(futex, 4),
    SCENARIO(values, 4),
    SCENARIO(lifetimes, 1),
    SCENARIO(fork, 1),
    SCENARIO(shared, 4),
    SCENARIO(killed, 3),
    SCENARIO(thousand_threads, 16),
    SCENARIO(million_locks, 32),
};

static bool is_preloaded(void) {
    Dl_info ours;
    Dl_info theirs;
    return dladdr(dlsym(RTLD_DEFAULT, "rlock_mutex_init"), &ours) &&
           dladdr(dlsym(RTLD_DEFAULT, "pthread_mutex_init"), &theirs) &&
           ours.dli_fbase == theirs.dli_fbase;
}

static void choose_conditions(uint64_t seed, bool can_refuse) {
    seed_thread(seed);
    conditions.seed = seed;
    conditions.signals = one_in(3);
    conditions.delays = !one_in(8);
    conditions.spurious = one_in(3);
    conditions.refusals = one_in(4) && can_refuse;
    conditions.pinning = ONE_OF(ANY_CPU, ANY_CPU, ANY_CPU, ONE_CPU, MOVING);
}

/* Counts polls rather than time, so that a suspended machine is not a hang. */
static bool ends(pid_t round, int *status) {
    const char *timeout = getenv("SOAK_TIMEOUT");
    long limit = (timeout ? atol(timeout) : 30) * POLLS_PER_SECOND;
    unsigned long beats = 0;
    for (long idle = 0; idle < limit; idle++) {
        if (waitpid(round, status, WNOHANG) == round) {
            return true;
        }
        if (beats != board->beats) {
            beats = board->beats;
            idle = 0;
        }
        sleep_for(1000000000 / POLLS_PER_SECOND);
    }
    return false;
}

static void report_hang(pid_t round) {
    fprintf(stderr, "soak: hang in process %d\n", round);
    for (size_t i = 0; i < LENGTH(board->slots); i++) {
        if (board->slots[i].inside) {
            fprintf(stderr, "  thread %d is in %s\n", board->slots[i].thread,
                    board->slots[i].inside);
        }
    }
    while (getenv("SOAK_KEEP")) {
        pause();
    }
    kill(-round, SIGQUIT);
    sleep(1);
}

static void run_round(struct scenario *scenario) {
    memset(board->slots, 0, sizeof board->slots);
    board->slots_used = 0;
    pid_t round = start_process();
    if (round == 0) {
        OK(setpgid(0, 0));
        take_slot();
        report_on_signals();
        impose_conditions();
        scenario->run();
        _exit(0);
    }
    int status = -1;
    if (!ends(round, &status)) {
        report_hang(round);
        kill(-round, SIGKILL);
    }
    if (status != 0) {
        fprintf(stderr,
                "soak: FAILED: scenario %s, seed %" PRIu64 "\n"
                "  signals %d, delays %d, spurious %d, refusals %d, pinning %d\n"
                "  to begin with this round: LD_PRELOAD=%s soak 60 %" PRIu64 " %s\n",
                scenario->name, conditions.seed, conditions.signals, conditions.delays,
                conditions.spurious, conditions.refusals, conditions.pinning,
                getenv("LD_PRELOAD") ?: "", conditions.seed, scenario->name);
        exit(1);
    }
    scenario->rounds++;
    for (size_t i = 0; i < LENGTH(board->slots); i++) {
        scenario->calls += board->slots[i].calls;
    }
}

static void print_counts(void) {
    static const char *const names[EVENTS] = {
        "timed_out", "signals", "cancels", "forks", "kills", "dead_owners", "delays", "spurious",
    };
    printf("names: %s\n", conditions.preloaded ? "rlock and pthread" : "rlock");
    for (size_t i = 0; i < LENGTH(scenarios); i++) {
        printf("%-18s %12" PRIu64 " calls in %" PRIu64 " rounds\n", scenarios[i].name,
               scenarios[i].calls, scenarios[i].rounds);
    }
    for (int i = 0; i < EVENTS; i++) {
        printf("%-18s %12lu\n", names[i], board->events[i]);
    }
}

static bool parse(const char *text, uint64_t *number) {
    char *end;
    errno = 0;
    *number = strtoull(text, &end, 10);
    return *text >= '0' && *text <= '9' && *end == '\0' && errno == 0;
}

static int usage(void) {
    fprintf(stderr, "usage: soak SECONDS SEED [SCENARIO]\nscenarios:");
    for (size_t i = 0; i < LENGTH(scenarios); i++) {
        fprintf(stderr, " %s", scenarios[i].name);
    }
    fprintf(stderr, "\n");
    return 2;
}

int main(int argc, char **argv) {
    uint64_t seconds;
    uint64_t seed;
    struct scenario *only = NULL;
    for (size_t i = 0; argc == 4 && i < LENGTH(scenarios); i++) {
        if (strcmp(argv[3], scenarios[i].name) == 0) {
            only = &scenarios[i];
        }
    }
    if ((argc != 3 && !only) || !parse(argv[1], &seconds) || !parse(argv[2], &seed)) {
        return usage();
    }
    board = map_memory(sizeof *board, true);
    conditions.preloaded = is_preloaded();
    bool can_refuse = can_refuse_calls();
    if (!can_refuse) {
        printf("system calls cannot be refused on this machine\n");
    }
    conditions.inherits = can_inherit_priority();
    if (!conditions.inherits) {
        printf("priority inheritance is left out on this machine\n");
    }
    int64_t start = now(CLOCK_MONOTONIC);
    for (size_t turn = 0;; turn++) {
        size_t pass = turn / LENGTH(scenarios);
        struct scenario *scenario = &scenarios[turn % LENGTH(scenarios)];
        if (pass > 0 && (uint64_t)(now(CLOCK_MONOTONIC) - start) / 1000000000 >= seconds) {
            break;
        }
        if (only ? scenario == only : pass % scenario->period == 0) {
            choose_conditions(seed, can_refuse);
            run_round(scenario);
            seed = scramble(seed);
        }
    }
    print_counts();
    return 0;
}
