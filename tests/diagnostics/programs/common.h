/* The programs here use pthread's names, and are also rebuilt with rlock_pthread.h. A comment such
 * as "@hold" marks a line that a report must name. */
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

static inline int run_scenario(const struct scenario *scenarios, size_t count, char **argv) {
    for (size_t i = 0; argv[1] && i < count; i++) {
        if (strcmp(argv[1], scenarios[i].name) == 0) {
            arguments = argv + 2;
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
