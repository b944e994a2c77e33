/* Programs whose waits and holds are known. Those that say "ready" run until their input ends. */
#include <linux/filter.h>
#include <linux/futex.h>
#include <linux/seccomp.h>
#include <semaphore.h>
#include <stddef.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

#include "common.h"

static pthread_mutex_t first_lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_mutex_t second_lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_rwlock_t table_lock = PTHREAD_RWLOCK_INITIALIZER;
static pthread_cond_t work_cond = PTHREAD_COND_INITIALIZER;
static pthread_cond_t row_cond = PTHREAD_COND_INITIALIZER;
static atomic_int done, arrived;

static void serve(void) {
    puts("ready");
    fflush(stdout);
    while (getchar() != EOF) {
    }
}

/* Each kind of wait, once. */

static pthread_barrier_t barrier;
static pthread_once_t once = PTHREAD_ONCE_INIT;
static sem_t semaphore;

static void slow_set_up(void) {
    arrived++;
    sleep_ms(100);
}

static void *waker(void *unused) {
    sleep_ms(100);
    pthread_mutex_lock(&first_lock); /* @signaller_locks */
    done = 1;
    pthread_cond_signal(&work_cond); /* @signal */
    sleep_ms(100);
    pthread_mutex_unlock(&first_lock);
    sleep_ms(100);
    sem_post(&semaphore); /* @post */
    sleep_ms(100);
    pthread_barrier_wait(&barrier);   /* @last_to_arrive */
    pthread_once(&once, slow_set_up); /* @runs_once */
    sleep_ms(100);
    return unused;
}

static void every_kind(void) {
    pthread_barrier_init(&barrier, NULL, 2);
    sem_init(&semaphore, 0, 0);
    pthread_mutex_lock(&first_lock);
    pthread_t thread = start(waker, NULL);
    while (!done) {
        pthread_cond_wait(&work_cond, &first_lock); /* @cond */
    }
    pthread_mutex_unlock(&first_lock);
    sem_wait(&semaphore);           /* @semaphore */
    pthread_barrier_wait(&barrier); /* @barrier */
    await(&arrived, 1);
    pthread_once(&once, slow_set_up); /* @once */
    pthread_join(thread, NULL);       /* @join */
    NO_TAIL_CALL;
}

/* A lock made of a cond, as a database's row lock is, beside a pool that is mostly idle. */

static void *row_user(void *unused) {
    static int is_taken;
    for (int i = 0; i < 30; i++) {
        pthread_mutex_lock(&second_lock);
        while (is_taken) {
            pthread_cond_wait(&row_cond, &second_lock);
        }
        is_taken = 1;
        pthread_mutex_unlock(&second_lock);
        sleep_ms(2);
        pthread_mutex_lock(&second_lock);
        is_taken = 0;
        pthread_cond_signal(&row_cond);
        pthread_mutex_unlock(&second_lock);
        sleep_ms(1);
    }
    arrived++;
    return unused;
}

static void *pool_thread(void *unused) {
    pthread_mutex_lock(&first_lock);
    while (!done) {
        pthread_cond_wait(&work_cond, &first_lock);
    }
    pthread_mutex_unlock(&first_lock);
    return unused;
}

static void monitor_and_pool(void) {
    for (int i = 0; i < 11; i++) {
        start(i < 8 ? pool_thread : row_user, NULL);
    }
    while (arrived < 3) {
        pthread_cond_signal(&work_cond);
        sleep_ms(5);
    }
}

static FRAME void *own_futex_user(void *unused) {
    static int word;
    while (!done) {
        syscall(SYS_futex, &word, FUTEX_WAIT_PRIVATE, 0, NULL);
    }
    return unused;
}

static void own_futex(void) {
    start(own_futex_user, NULL);
    start(pool_thread, NULL);
    sleep_ms(800);
}

/* Prints each hold's length, and then the whole run's. */

static int hold_us, gap_us, holds;
static long long lengths[400000];

static void spin_us(int us) {
    for (long long end = now_ns() + 1000LL * us; now_ns() < end;) {
    }
}

static void *visitor(void *lock) {
    arrived++;
    pthread_mutex_lock(lock); /* @visit */
    pthread_mutex_unlock(lock);
    return NULL;
}

static void make_contended(pthread_mutex_t *lock) {
    int expected = arrived + 1;
    pthread_mutex_lock(lock); /* @contended */
    pthread_t thread = start(visitor, lock);
    await(&arrived, expected);
    sleep_ms(arguments[0] ? 20 : 100);
    pthread_mutex_unlock(lock);
    join(thread);
}

static void known_holds(void) {
    hold_us = atoi(arguments[0]), gap_us = atoi(arguments[1]), holds = atoi(arguments[2]);
    long long began = now_ns();
    make_contended(&first_lock);
    lengths[0] = now_ns() - began;
    for (int i = 1; i < holds; i++) {
        pthread_mutex_lock(&first_lock);
        long long since = now_ns();
        spin_us(i % 20 ? hold_us : 4 * hold_us);
        lengths[i] = now_ns() - since;
        pthread_mutex_unlock(&first_lock);
        spin_us(gap_us);
    }
    lengths[holds] = now_ns() - began;
    EXPECT(write(1, lengths, (holds + 1) * sizeof *lengths) > 0);
    _exit(0);
}

/* A slow reader keeps a writer out, while quick ones pass through. */

static void *quick_reader(void *unused) {
    while (!done) {
        pthread_rwlock_rdlock(&table_lock);
        pthread_rwlock_unlock(&table_lock);
        sleep_ms(1);
    }
    return unused;
}

static void *writer(void *unused) {
    while (!done) {
        pthread_rwlock_wrlock(&table_lock);
        pthread_rwlock_unlock(&table_lock);
        sleep_ms(5);
    }
    return unused;
}

static void slow_reader(void) {
    start(quick_reader, NULL);
    start(writer, NULL);
    for (int i = 0; i < 8; i++) {
        pthread_rwlock_rdlock(&table_lock); /* @slow_reader */
        sleep_ms(50);
        pthread_rwlock_unlock(&table_lock);
        sleep_ms(3);
    }
}

/* Two locks from one wrapper with a known sort of name, and two from one without. */

FRAME pthread_mutex_t *make_latch(void) {
    pthread_mutex_t *lock = malloc(sizeof *lock);
    pthread_mutex_init(lock, NULL);
    return lock;
}

FRAME pthread_mutex_t *apr_thread_mutex_create(void) {
    pthread_mutex_t *lock = malloc(sizeof *lock);
    pthread_mutex_init(lock, NULL);
    return lock;
}

static void wrapped(void) {
    make_contended(apr_thread_mutex_create()); /* @wrapped_1 */
    make_contended(apr_thread_mutex_create()); /* @wrapped_2 */
    make_contended(make_latch());              /* @wrapped_3 */
    make_contended(make_latch());              /* @wrapped_4 */
}

/* A server. It fights over the first lock, and after SIGUSR1 over the second. */

static atomic_int is_second;

static void on_signal(int number) {
    (void)number;
    is_second = 1;
}

static FRAME void handle_request(pthread_mutex_t *lock) {
    pthread_mutex_lock(lock); /* @request */
    sleep_ms(2);
    pthread_mutex_unlock(lock);
    NO_TAIL_CALL;
}

static FRAME void *worker(void *unused) {
    while (!done) {
        handle_request(is_second ? &second_lock : &first_lock);
        sleep_ms(1);
    }
    return unused;
}

static void server(void) {
    signal(SIGUSR1, on_signal);
    pthread_t threads[3];
    for (size_t i = 0; i < COUNT(threads); i++) {
        threads[i] = start(worker, NULL);
    }
    serve();
    done = 1;
    for (size_t i = 0; i < COUNT(threads); i++) {
        join(threads[i]);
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

/* One thread each is stuck on a mutex, an rwlock and a cond. A line of input frees the first. */
static void hung(void) {
    pthread_mutex_lock(&second_lock);   /* @never_unlocked */
    pthread_rwlock_rdlock(&table_lock); /* @never_unread */
    start(visitor, &second_lock);
    start(writer, NULL);
    start(pool_thread, NULL);
    sleep_ms(300);
    puts("ready");
    fflush(stdout);
    getchar();
    pthread_mutex_unlock(&second_lock);
    while (getchar() != EOF) {
    }
}

int main(int argc, char **argv) {
    (void)argc;
    static const struct scenario scenarios[] = {
        SCENARIO(every_kind), SCENARIO(monitor_and_pool), SCENARIO(own_futex),
        SCENARIO(known_holds), SCENARIO(slow_reader),     SCENARIO(wrapped),
        SCENARIO(server),     SCENARIO(daemon_server),    SCENARIO(hung),
        SCENARIO(sandboxed_server), SCENARIO(as_container),
    };
    return run_scenario(scenarios, COUNT(scenarios), argv);
}
