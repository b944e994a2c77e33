/* Threads and child processes that a case can watch falling asleep. */
#ifndef TASKS_H
#define TASKS_H

#include "clocks.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/wait.h>

struct task {
    pthread_t thread;
    int (*body)(void *);
    void *argument;
    int result;
    atomic_int tid;
    atomic_bool done;
};

static inline void *task_main(void *argument) {
    struct task *task = argument;
    task->tid = gettid();
    task->result = task->body(task->argument);
    task->done = true;
    return NULL;
}

static inline void start(struct task *task, int (*body)(void *), void *argument) {
    *task = (struct task){.body = body, .argument = argument};
    CHECK(pthread_create(&task->thread, NULL, task_main, task) == 0);
}

/* Returns what the task's body returned, or ECANCELED. */
static inline int join(struct task *task) {
    void *exit_value;
    CHECK(pthread_join(task->thread, &exit_value) == 0);
    return exit_value == PTHREAD_CANCELED ? ECANCELED : task->result;
}

static inline int in_another_thread(int (*body)(void *), void *argument) {
    struct task task;
    start(&task, body, argument);
    return join(&task);
}

static inline void start_all(struct task *tasks, int count, int (*body)(void *), void *argument) {
    for (int i = 0; i < count; i++) {
        start(&tasks[i], body, argument);
    }
}

static inline void join_all(struct task *tasks, int count) {
    for (int i = 0; i < count; i++) {
        OK(join(&tasks[i]));
    }
}

static inline void in_threads(int count, int (*body)(void *), void *argument) {
    struct task tasks[count];
    start_all(tasks, count, body, argument);
    join_all(tasks, count);
}

/* Reads /proc/TID/NAME, which is empty once the thread has gone. Allocates nothing. */
static inline void read_proc(int tid, const char *name, char *text, size_t size) {
    char path[64];
    snprintf(path, sizeof path, "/proc/%d/%s", tid, name);
    int file = open(path, O_RDONLY);
    ssize_t length = read(file, text, size - 1);
    text[length < 0 ? 0 : length] = '\0';
    close(file);
}

static inline bool is_asleep(int tid) {
    char text[128];
    read_proc(tid, "stat", text, sizeof text);
    return strstr(text, ") S ") != NULL;
}

static inline void await_asleep(struct task *task) {
    AWAIT(task->done || is_asleep(task->tid));
    if (task->done) {
        FAIL("a call that should block returned", task->result);
    }
}

/* For a waiter that may spin and never sleep. `clock` is its CPU time, of which it needs far less
 * than this to begin its wait. */
static inline void await_asleep_or_spinning(int tid, clockid_t clock) {
    int64_t enough = now(clock) + 300 * MICROSECOND;
    AWAIT(is_asleep(tid) || now(clock) > enough);
}

static inline void await_waiting(struct task *task) {
    clockid_t clock;
    AWAIT(task->tid != 0);
    CHECK(pthread_getcpuclockid(task->thread, &clock) == 0);
    await_asleep_or_spinning(task->tid, clock);
    CHECK(!task->done);
}

/* Starts a task whose first sleep is the wait under test, and returns once it is there. */
static inline void start_blocked(struct task *task, int (*body)(void *), void *argument) {
    start(task, body, argument);
    await_asleep(task);
}

static inline void start_all_blocked(struct task *tasks, int count, int (*body)(void *),
                                     void *argument) {
    for (int i = 0; i < count; i++) {
        start_blocked(&tasks[i], body, argument);
    }
}

/* Like fork(), but the child does not outlive a parent that fails. */
static inline pid_t fork_child(void) {
    pid_t child = fork();
    CHECK(child >= 0);
    if (child == 0) {
        prctl(PR_SET_PDEATHSIG, SIGKILL);
    }
    return child;
}

static inline pid_t start_process(int (*body)(void *), void *argument) {
    pid_t child = fork_child();
    if (child == 0) {
        _exit(body(argument));
    }
    return child;
}

/* Returns the child's exit status, or the signal that ended it, negated. */
static inline int join_process(pid_t child) {
    int status;
    CHECK(waitpid(child, &status, 0) == child);
    return WIFEXITED(status) ? WEXITSTATUS(status) : -WTERMSIG(status);
}

/* Runs `body` in a child, which must abort with a message that has `words` in it. */
static inline void expect_abort(int (*body)(void *), const char *words) {
    int ends[2];
    char message[256] = "";
    CHECK(pipe(ends) == 0);
    pid_t child = fork_child();
    if (child == 0) {
        setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0});
        dup2(ends[1], STDERR_FILENO);
        _exit(body(NULL));
    }
    close(ends[1]);
    EXPECT(-SIGABRT, join_process(child));
    CHECK(read(ends[0], message, sizeof message - 1) > 0 && strstr(message, words));
}

static inline void kill_process(pid_t child) {
    CHECK(kill(child, SIGKILL) == 0);
    EXPECT(-SIGKILL, join_process(child));
}

/* Zeroed pages. `sharing` is MAP_SHARED or MAP_PRIVATE. */
static inline void *map(size_t size, int sharing) {
    void *memory = mmap(NULL, size, PROT_READ | PROT_WRITE, sharing | MAP_ANONYMOUS, -1, 0);
    CHECK(memory != MAP_FAILED);
    return memory;
}

/* Threads started afterwards inherit the processor. */
static inline void pin_to_one_cpu(void) {
    cpu_set_t cpus;
    CPU_ZERO(&cpus);
    CPU_SET(sched_getcpu(), &cpus);
    CHECK(sched_setaffinity(0, sizeof cpus, &cpus) == 0);
}

static inline void become_real_time(int priority) {
    struct sched_param parameters = {.sched_priority = priority};
    if (pthread_setschedparam(pthread_self(), SCHED_FIFO, &parameters) != 0) {
        skip("real-time scheduling is not permitted");
    }
}

#endif
