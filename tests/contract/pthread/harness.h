/* Cases, checks and main() for the programs in this folder. Include it first.
 *
 * CASE(name) { ... } runs in a process of its own, in four ways: GLIBC (no rlock, to check the
 * test), PRELOAD, REBUILT (-include rlock_pthread.h) and RENAMED (pthread's lock names replaced
 * by rlock's). CASE_IN(GLIBC | PRELOAD, name) picks ways; c_cases.py reads that argument, and
 * also knows OURS (all but GLIBC), LINKED, MIXED (linked and preloaded at once) and BY_NAME (run
 * only by another test).
 */
#ifndef HARNESS_H
#define HARNESS_H

#define _GNU_SOURCE
#include <errno.h>
#include <limits.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>
#ifdef RENAMED_SOURCE
#include <rlock.h>
#endif

#define COUNT(array) ((int)(sizeof(array) / sizeof((array)[0])))

/* What a case that loops is working on, for the failure message. */
static const char *subject = "";

__attribute__((noreturn, cold)) static inline void fail(const char *file, int line,
                                                        const char *what, long got) {
    /* No stream: a case may have forbidden the heap, or every system call but write and exit. */
    char text[1024];
    snprintf(text, sizeof text, "%s:%d: [%s] %s (got %ld)\n", file, line, subject, what, got);
    _exit(write(STDERR_FILENO, text, strlen(text)) > 0 ? 1 : 2);
}

__attribute__((noreturn)) static inline void skip(const char *reason) {
    dprintf(STDERR_FILENO, "%s\n", reason);
    _exit(77);
}

#define FAIL(what, got) fail(__FILE__, __LINE__, what, got)
#define CHECK(condition) ((condition) ? (void)0 : FAIL("false: " #condition, 0))

#define AT_MOST(limit, value)                                                                      \
    do {                                                                                           \
        long value_ = (value);                                                                     \
        if (value_ > (limit)) {                                                                    \
            FAIL(#value " is above " #limit, value_);                                              \
        }                                                                                          \
    } while (0)

/* The result of a call that must leave errno alone. EXPECT and OK check that too. */
#define CALL(call)                                                                                 \
    ({                                                                                             \
        errno = EILSEQ;                                                                            \
        int result_ = (call);                                                                      \
        if (errno != EILSEQ) {                                                                     \
            FAIL("errno changed by " #call, errno);                                                \
        }                                                                                          \
        result_;                                                                                   \
    })

#define EXPECT(expected, call)                                                                     \
    do {                                                                                           \
        int got_ = CALL(call);                                                                     \
        if (got_ != (expected)) {                                                                  \
            FAIL(#call " should give " #expected, got_);                                           \
        }                                                                                          \
    } while (0)

#define OK(call) EXPECT(0, call)

/* Polls until the condition holds, for a minute at least. */
#define AWAIT(condition)                                                                           \
    for (long polls_ = 0; !(condition); polls_++) {                                                \
        if (polls_ == 300000) {                                                                    \
            FAIL("never true: " #condition, 0);                                                    \
        }                                                                                          \
        usleep(200);                                                                               \
    }

static struct {
    const char *name;
    void (*run)(void);
} cases[64];
static int case_count;

#define CASE_IN(ways, case_name)                                                                   \
    static void case_name(void);                                                                   \
    __attribute__((constructor)) static void register_##case_name(void) {                          \
        CHECK(case_count < COUNT(cases));                                                          \
        cases[case_count].name = #case_name;                                                       \
        cases[case_count++].run = case_name;                                                       \
    }                                                                                              \
    static void case_name(void)

#define CASE(case_name) CASE_IN(ALL, case_name)

int main(int argc, char **argv) {
    for (int i = 0; i < case_count; i++) {
        if (argc == 2 && strcmp(argv[1], cases[i].name) == 0) {
            cases[i].run();
            return 0;
        }
    }
    fprintf(stderr, "usage: %s CASE\n", argv[0]);
    return 2;
}

#endif
