/* Programs to observe as they run. Each says "ready" when it has started, and again when it has done
 * what a line of input asks. It ends with its input. */
#include "common.h"

#include <linux/filter.h>
#include <linux/seccomp.h>
#include <stddef.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

static pthread_mutex_t first_lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_mutex_t second_lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_rwlock_t table_lock = PTHREAD_RWLOCK_INITIALIZER;
static pthread_cond_t work_cond = PTHREAD_COND_INITIALIZER;

enum { WORKERS = 3 };
static pthread_mutex_t *_Atomic lock_in_use = &first_lock;
static atomic_int done, in_flight, contended, requests[WORKERS];

static FRAME void handle_request(pthread_mutex_t *lock) {
    int is_contended = in_flight++ > 0;
    pthread_mutex_lock(lock); /* @request */
    sleep_ms(2);
    in_flight--;
    pthread_mutex_unlock(lock);
    contended += is_contended;
    NO_TAIL_CALL;
}

static FRAME void *worker(void *count) {
    while (!done) {
        handle_request(lock_in_use);
        ++*(atomic_int *)count;
        sleep_ms(1);
    }
    return NULL;
}

/* Returns once every worker is on the lock in use, and 20 more requests have met another there. */
static void await_contention(void) {
    for (int i = 0; i < WORKERS; i++) {
        await(&requests[i], requests[i] + 1);
    }
    await(&contended, contended + 20);
}

/* Its workers contend for one lock without end. A line of input, "first" or "second", says which. */
static void server(void) {
    char line[16] = "first";
    pthread_t threads[WORKERS];
    for (int i = 0; i < WORKERS; i++) {
        threads[i] = start(worker, &requests[i]);
    }
    do {
        lock_in_use = line[0] == 'f' ? &first_lock : &second_lock;
        await_contention();
        say_ready();
    } while (fgets(line, sizeof line, stdin));
    done = 1;
    for (int i = 0; i < WORKERS; i++) {
        join(threads[i]);
    }
}

static void churn(void) {
    enum { LOCKS = 80000 };
    pthread_mutex_t *locks = calloc(LOCKS, sizeof *locks);
    for (int i = 0; i < LOCKS; i++) {
        pthread_mutex_lock(&locks[i]);
        /* A deadline in the past is the quickest way to be a waiter. */
        EXPECT(pthread_mutex_timedlock(&locks[i], &(struct timespec){0}) == ETIMEDOUT);
        pthread_mutex_unlock(&locks[i]);
    }
    free(locks);
}

/* For each line "churn", waits once for each of more locks than a recording has room for. After
 * any other line it is a `server`. */
static void churning_server(void) {
    char line[16];
    say_ready();
    while (fgets(line, sizeof line, stdin) && strcmp(line, "churn\n") == 0) {
        churn();
        say_ready();
    }
    server();
}

/* For each line "work", serves until threads have contended. After any other, it forks a
 * `server`, and then only polls a lock. */
static void forking_server(void) {
    char line[16];
    say_ready();
    while (fgets(line, sizeof line, stdin) && strcmp(line, "work\n") == 0) {
        pthread_t threads[] = {start(worker, &requests[0]), start(worker, &requests[1])};
        await(&contended, contended + 20);
        done = 1;
        join(threads[0]);
        join(threads[1]);
        done = 0;
        say_ready();
    }
    if (fork() == 0) {
        server();
        return;
    }
    while (waitpid(-1, NULL, WNOHANG) == 0) {
        pthread_mutex_trylock(&second_lock);
        pthread_mutex_unlock(&second_lock);
        sleep_ms(1);
    }
}

/* This thread, and those that it starts, are killed for one system call. */
static void forbid(unsigned call) {
    struct sock_filter code[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, call, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    struct sock_fprog filter = {COUNT(code), code};
    EXPECT(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
    EXPECT(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter) == 0);
}

static void *serve_in_sandbox(void *unused) {
    forbid(SYS_memfd_create);
    server();
    return unused;
}

/* The first thread has no filter. */
static void sandboxed_server(void) {
    join(start(serve_in_sandbox, NULL));
}

/* Runs the rest of the command line under a filter such as a container has. */
static void as_container(void) {
    forbid(SYS_reboot);
    EXPECT(execvp(arguments[0], arguments) == 0);
}

static void daemon_server(void) {
    if (fork() == 0) {
        close(2);
        server();
    }
}

static void *visitor(void *lock) {
    pthread_mutex_lock(lock); /* @visit */
    pthread_mutex_unlock(lock);
    return NULL;
}

static void *writer(void *unused) {
    pthread_rwlock_wrlock(&table_lock);
    return unused;
}

static void *pool_thread(void *unused) {
    pthread_mutex_lock(&first_lock);
    while (!done) {
        pthread_cond_wait(&work_cond, &first_lock);
    }
    return unused;
}

/* One thread each is stuck on a mutex, an rwlock and a cond. The line "unlock" frees the first. */
static void hung(void) {
    char line[16];
    pthread_mutex_lock(&second_lock);   /* @never_unlocked */
    pthread_rwlock_rdlock(&table_lock); /* @never_unread */
    pthread_t thread = start(visitor, &second_lock);
    start(writer, NULL);
    start(pool_thread, NULL);
    keep_others_waiting(300);
    say_ready();
    while (fgets(line, sizeof line, stdin)) {
        pthread_mutex_unlock(&second_lock);
        join(thread);
        say_ready();
    }
}

int main(int argc, char **argv) {
    (void)argc;
    static const struct scenario scenarios[] = {
        SCENARIO(server),        SCENARIO(sandboxed_server), SCENARIO(as_container),
        SCENARIO(daemon_server), SCENARIO(hung),
        SCENARIO(churning_server), SCENARIO(forking_server),
    };
    return run_scenario(scenarios, COUNT(scenarios), argv);
}
