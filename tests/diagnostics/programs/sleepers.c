/* Programs whose threads go to sleep for good, to be read from outside. Each says "ready" once they
 * have, and ends with its input. */
#include "common.h"

#include <linux/futex.h>
#include <semaphore.h>
#include <sys/epoll.h>
#include <sys/syscall.h>

static pthread_mutex_t accounts = PTHREAD_MUTEX_INITIALIZER, ledger = PTHREAD_MUTEX_INITIALIZER;
static pthread_rwlock_t table = PTHREAD_RWLOCK_INITIALIZER;
static pthread_cond_t work = PTHREAD_COND_INITIALIZER;
static pthread_barrier_t gate;
static sem_t permits;
static int latch;
static atomic_int holders;

static FRAME void serve(void) {
    char byte;
    await_others_asleep();
    say_ready();
    while (read(0, &byte, 1) > 0) { /* @serve */
    }
    _exit(0);
}

static FRAME void *on_mutex(void *mutex) {
    pthread_mutex_lock(mutex);
    return NULL;
}

static FRAME void *on_timed_mutex(void *mutex) {
    pthread_mutex_timedlock(mutex, &(struct timespec){.tv_sec = time(NULL) + 3600});
    return NULL;
}

static FRAME void *on_rwlock(void *unused) {
    pthread_rwlock_rdlock(&table);
    return unused;
}

static FRAME void *on_cond(void *unused) {
    pthread_mutex_lock(&ledger);
    pthread_cond_wait(&work, &ledger);
    return unused;
}

static FRAME void *on_semaphore(void *unused) {
    sem_wait(&permits);
    return unused;
}

static FRAME void *on_barrier(void *unused) {
    pthread_barrier_wait(&gate);
    return unused;
}

static FRAME void *on_join(void *thread) {
    pthread_join(*(pthread_t *)thread, NULL);
    return NULL;
}

static FRAME void *on_stream(void *unused) {
    fputc('\n', stderr);
    return unused;
}

static FRAME void *on_futex(void *unused) {
    syscall(SYS_futex, &latch, FUTEX_WAIT_PRIVATE, 0, NULL);
    return unused;
}

static FRAME void *on_own_lock(void *unused) {
    static int word = 2;
    syscall(SYS_futex, &word, FUTEX_WAIT_PRIVATE, 2, NULL);
    return unused;
}

/* A stop, or a debugger, would end this call with EINTR. */
static void *on_epoll(void *unused) {
    epoll_wait(epoll_create1(0), &(struct epoll_event){0}, 1, -1);
    _exit(1);
    return unused;
}

static void every_wait(void) {
    sem_init(&permits, 0, 0);
    pthread_barrier_init(&gate, NULL, 2);
    pthread_mutex_lock(&accounts);
    pthread_rwlock_wrlock(&table);
    pthread_t first = start(on_mutex, &accounts);
    flockfile(stderr);
    void *(*const others[])(void *) = {on_rwlock, on_cond,  on_semaphore, on_barrier, on_join,
                                       on_stream, on_futex, on_own_lock,  on_epoll};
    for (size_t i = 0; i < COUNT(others); i++) {
        start(others[i], &first);
    }
    serve();
}

static void timed_wait(void) {
    pthread_mutex_lock(&accounts);
    start(on_timed_mutex, &accounts);
    serve();
}

static pthread_mutex_t *new_mutex(int protocol, int robustness) {
    pthread_mutex_t *mutex = malloc(sizeof *mutex);
    pthread_mutexattr_t attributes;
    pthread_mutexattr_init(&attributes);
    pthread_mutexattr_setprotocol(&attributes, protocol);
    pthread_mutexattr_setrobust(&attributes, robustness);
    EXPECT(pthread_mutex_init(mutex, &attributes) == 0);
    pthread_mutex_lock(mutex);
    return mutex;
}

static void heap_mutexes(void) {
    start(on_mutex, new_mutex(PTHREAD_PRIO_NONE, PTHREAD_MUTEX_STALLED));
    start(on_mutex, new_mutex(PTHREAD_PRIO_NONE, PTHREAD_MUTEX_ROBUST));
    start(on_mutex, new_mutex(PTHREAD_PRIO_INHERIT, PTHREAD_MUTEX_STALLED));
    serve();
}

static void abandoned(void) {
    join(start(on_mutex, &accounts));
    start(on_mutex, &accounts);
    serve();
}

static void hold_until_both_do(pthread_mutex_t *mutex) {
    pthread_mutex_lock(mutex);
    holders++;
    await(&holders, 2);
    holders++;
}

static void *post(void *unused) {
    hold_until_both_do(&accounts);
    on_mutex(&ledger);
    return unused;
}

/* Holds what `post` wants, and waits for it in the way that the argument names. */
static void *audit(void *poster) {
    hold_until_both_do(&ledger);
    return strcmp(arguments[0], "join") == 0    ? on_join(poster)
           : strcmp(arguments[0], "timed") == 0 ? on_timed_mutex(&accounts)
                                                : on_mutex(&accounts);
}

/* A third thread is stuck behind the cycle, but is not part of it. */
static void cycle(void) {
    pthread_t poster = start(post, NULL);
    start(audit, &poster);
    await(&holders, 4);
    start(on_mutex, &accounts);
    keep_others_waiting(100);
    serve();
}

static FRAME void visit(int depth) {
    if (depth > 0) {
        visit(depth - 1);
    }
    NO_TAIL_CALL;
}

/* Its unused variables hold the frames of `visit`. */
static FRAME void sleep_over_old_frames(void) {
    char unused[200];
    syscall(SYS_futex, &latch, FUTEX_WAIT_PRIVATE, 0, NULL, unused);
    NO_TAIL_CALL;
}

static FRAME void *read_page(void *unused) {
    visit(20);
    sleep_over_old_frames();
    return unused;
}

static void old_frames(void) {
    start(read_page, NULL);
    serve();
}

/* The child lives through many of the observer's polls. */
static void *start_child(void *unused) {
    pid_t child = fork();
    if (child == 0) {
        on_futex(NULL);
    }
    for (int i = 0; i < 10; i++) {
        await_inspection();
    }
    kill(child, SIGKILL);
    waitpid(child, NULL, 0);
    return unused;
}

static void child_of_a_thread(void) {
    join(start(start_child, NULL));
}

int main(int argc, char **argv) {
    (void)argc;
    static const struct scenario scenarios[] = {
        SCENARIO(every_wait), SCENARIO(timed_wait), SCENARIO(heap_mutexes),      SCENARIO(abandoned),
        SCENARIO(cycle),      SCENARIO(old_frames), SCENARIO(child_of_a_thread),
    };
    return run_scenario(scenarios, COUNT(scenarios), argv);
}
