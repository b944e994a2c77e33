/* The programs here use pthread's names, and are also rebuilt with rlock_pthread.h. A comment such
 * as "@hold" marks a line that a report must name. Include this header first. */
#define _GNU_SOURCE
#include <dirent.h>
#include <errno.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#define COUNT(array) (sizeof(array) / sizeof(array)[0])
/* Keeps a function's frame, and its last call, on the stack. */
#define FRAME __attribute__((noinline))
#define NO_TAIL_CALL __asm__ volatile("")

#define EXPECT(condition) \
    do { \
        if (!(condition)) { \
            fprintf(stderr, "%s:%d: expected %s\n", __FILE__, __LINE__, #condition); \
            _exit(99); \
        } \
    } while (0)

struct scenario {
    const char *name;
    void (*run)(void);
};

#define SCENARIO(name) {#name, name}

/* The words after the scenario's name. */
static char **arguments;
/* The program's parent: `rlock`, where that started it. */
static pid_t observer;

static inline int run_scenario(const struct scenario *scenarios, size_t count, char **argv) {
    for (size_t i = 0; argv[1] && i < count; i++) {
        if (strcmp(argv[1], scenarios[i].name) == 0) {
            arguments = argv + 2;
            observer = getppid();
            scenarios[i].run();
            return 0;
        }
    }
    return 98;
}

static inline long long now_ns(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * 1000000000LL + time.tv_nsec;
}

static inline void sleep_ms(int ms) {
    usleep(ms * 1000);
}

static inline pthread_t start(void *(*function)(void *), void *argument) {
    pthread_t thread;
    EXPECT(pthread_create(&thread, NULL, function, argument) == 0);
    return thread;
}

static inline void join(pthread_t thread) {
    EXPECT(pthread_join(thread, NULL) == 0);
}

static inline void await(atomic_int *counter, int value) {
    while (*counter < value) {
        sleep_ms(1);
    }
}

/* Copies the value of a field in a thread's /proc status, or "" if the thread has gone. */
static inline void read_status(int thread, const char *field, char value[32]) {
    char line[256];
    snprintf(line, sizeof line, "/proc/%d/status", thread);
    FILE *status = fopen(line, "r");
    for (value[0] = '\0'; status && fgets(line, sizeof line, status);) {
        if (strncmp(line, field, strlen(field)) == 0) {
            sscanf(line + strlen(field), "%31s", value);
        }
    }
    if (status) {
        fclose(status);
    }
}

static inline int are_others_asleep(void) {
    int is_any_awake = 0;
    DIR *threads = opendir("/proc/self/task");
    for (struct dirent *entry; (entry = readdir(threads));) {
        char state[32];
        int thread = atoi(entry->d_name);
        if (thread != 0 && thread != gettid()) {
            read_status(thread, "State:", state);
            is_any_awake |= state[0] == 'R' || state[0] == 'D';
        }
    }
    closedir(threads);
    return !is_any_awake;
}

/* Returns once every other thread is asleep or has ended. A thread that polls is asleep too, so it
 * must first say, through a counter, that its next sleep is the one to wait for. */
static inline void await_others_asleep(void) {
    /* Twice, as one look can catch a thread in a brief sleep for something else. */
    for (int looks = 0; looks < 2; looks = are_others_asleep() ? looks + 1 : 0) {
        sleep_ms(1);
    }
}

/* Makes the waits of all the other threads last for at least this long. */
static inline void keep_others_waiting(int ms) {
    await_others_asleep();
    sleep_ms(ms);
}

/* `rlock run` inspects the program between sleeps. Returns once it has done so from start to end. */
static inline void await_inspection(void) {
    char sleeps[32];
    read_status(observer, "voluntary_ctxt_switches:", sleeps);
    for (long enough = atol(sleeps) + 3; sleeps[0] && atol(sleeps) < enough;) {
        sleep_ms(20);
        read_status(observer, "voluntary_ctxt_switches:", sleeps);
    }
}

/* Returns once `rlock run --check` has seen the other threads wait for over a second. */
static inline void let_waits_grow_long(void) {
    await_others_asleep();
    await_inspection();
    sleep_ms(1100);
    await_inspection();
}

static inline void spin_ns(long long ns) {
    for (long long end = now_ns() + ns; now_ns() < end;) {
    }
}

static inline void say_ready(void) {
    puts("ready");
    fflush(stdout);
}
