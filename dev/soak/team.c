/* Threads and processes. They meet on a bare futex, so the harness owes nothing to rlock. */
#include "soak.h"

#include <limits.h>
#include <linux/futex.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>

enum { ROUND_NANOSECONDS = 80000000, STACK = 256 << 10, DISTURBANCES_PER_BURST = 8 };

struct team {
    struct work work;
    int64_t end;
    atomic_int joined;
    atomic_int arrived;
    atomic_int meetings;
    atomic_bool finished;
};

struct start {
    void (*body)(void *);
    void *argument;
    uint64_t seed;
};

static void *begin_thread(void *argument) {
    struct start start = *(struct start *)argument;
    free(argument);
    seed_thread(start.seed);
    take_slot();
    start.body(start.argument);
    return NULL;
}

pthread_t start_thread(void (*body)(void *), void *argument) {
    struct start *start = malloc(sizeof *start);
    CHECK(start);
    *start = (struct start){body, argument, random_bits()};
    pthread_attr_t attributes;
    pthread_t thread;
    OK(pthread_attr_init(&attributes));
    OK(pthread_attr_setstacksize(&attributes, STACK));
    OK(pthread_create(&thread, &attributes, begin_thread, start));
    OK(pthread_attr_destroy(&attributes));
    return thread;
}

void *join_thread(pthread_t thread) {
    void *result;
    OK(pthread_join(thread, &result));
    return result;
}

pid_t start_process(void) {
    uint64_t seed = random_bits();
    pid_t child = fork();
    CHECK(child >= 0);
    if (child == 0) {
        OK(prctl(PR_SET_PDEATHSIG, SIGKILL));
        seed_thread(seed);
        if (slot) {
            take_slot();
            count(FORKS);
        }
    }
    return child;
}

void join_process(pid_t child) {
    int status;
    EQUAL(TEMP_FAILURE_RETRY(waitpid(child, &status, 0)), child);
    OK(status);
}

void *map_memory(size_t size, bool shared) {
    int flags = MAP_ANONYMOUS | (shared ? MAP_SHARED : MAP_PRIVATE);
    void *memory = mmap(NULL, size, PROT_READ | PROT_WRITE, flags, -1, 0);
    CHECK(memory != MAP_FAILED);
    return memory;
}

int team_size(void) {
    return 2 + below(one_in(4) ? 15 : 4);
}

static void between_bursts(struct team *team, int done) {
    if (done > 0 && team->work.verify) {
        team->work.verify();
    }
    team->finished = team->work.bursts ? done == team->work.bursts
                                       : done > 0 && now(CLOCK_MONOTONIC) >= team->end;
    if (!team->finished && team->work.prepare) {
        team->work.prepare();
    }
    board->beats++;
}

/* Returns whether another burst follows. */
static bool meet(struct team *team) {
    int done = team->meetings;
    if (++team->arrived == team->work.threads) {
        team->arrived = 0;
        between_bursts(team, done);
        team->meetings++;
        syscall(SYS_futex, &team->meetings, FUTEX_WAKE_PRIVATE, INT_MAX);
    }
    while (team->meetings == done) {
        syscall(SYS_futex, &team->meetings, FUTEX_WAIT_PRIVATE, done, NULL);
    }
    return !team->finished;
}

static void member(void *argument) {
    struct team *team = argument;
    int index = team->joined++;
    while (meet(team)) {
        team->work.burst(index);
    }
}

/* Stops when the team does: a signal would rouse a thread whose wake was lost. */
static void disturb_team(struct team *team, const pthread_t *threads) {
    int meetings = 0;
    int left = 0;
    while (!team->finished) {
        if (meetings != team->meetings) {
            meetings = team->meetings;
            left = below(DISTURBANCES_PER_BURST);
        }
        if (left > 0) {
            left--;
            disturb(threads[below(team->work.threads)]);
        }
        sleep_for(below(200000));
    }
}

void run_team(struct work work) {
    struct team team = {.work = work, .end = now(CLOCK_MONOTONIC) + ROUND_NANOSECONDS};
    pthread_t threads[work.threads];
    for (int i = 0; i < work.threads; i++) {
        threads[i] = start_thread(member, &team);
        board->beats++;
    }
    if (conditions.signals || conditions.pinning == MOVING) {
        disturb_team(&team, threads);
    }
    for (int i = 0; i < work.threads; i++) {
        join_thread(threads[i]);
    }
}
