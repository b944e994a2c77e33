/* Programs for --profile. */
#include "common.h"

#include <sys/resource.h>

static pthread_mutex_t hot_lock = PTHREAD_MUTEX_INITIALIZER;
static _Thread_local pthread_mutex_t quiet_locks[100];
static atomic_llong waited_ns, unpreempted_ns;
static atomic_int arrived;

enum { WORKERS = 4 };

static long preemptions(void) {
    struct rusage usage;
    EXPECT(getrusage(RUSAGE_THREAD, &usage) == 0);
    return usage.ru_nivcsw;
}

FRAME static void slow_update(void) {
    arrived++;
    long preempted = preemptions();
    long long before = now_ns();
    pthread_mutex_lock(&hot_lock); /* @hot */
    long long waited = now_ns() - before;
    waited_ns += waited;
    unpreempted_ns += preemptions() == preempted ? waited : 0;
    await(&arrived, WORKERS);
    usleep(1000);
    pthread_mutex_unlock(&hot_lock);
    NO_TAIL_CALL;
}

static void *worker(void *unused) {
    for (int round = 0; round < 30; round++) {
        slow_update(); /* @worker */
        for (size_t i = 0; i < COUNT(quiet_locks); i++) {
            pthread_mutex_lock(&quiet_locks[i]);
            pthread_mutex_unlock(&quiet_locks[i]);
        }
    }
    return unused;
}

/* Prints the length of the waits in which no thread was preempted, and of all waits. */
static void hot(void) {
    pthread_t threads[WORKERS];
    for (size_t i = 0; i < COUNT(threads); i++) {
        threads[i] = start(worker, NULL);
    }
    for (size_t i = 0; i < COUNT(threads); i++) {
        join(threads[i]);
    }
    printf("%lld %lld\n", (long long)unpreempted_ns, (long long)waited_ns);
}

static void *visit(void *mutex) {
    pthread_mutex_lock(mutex); /* @visit */
    pthread_mutex_unlock(mutex);
    return NULL;
}

FRAME static void hold_against(pthread_mutex_t *mutex, int count) {
    pthread_t threads[10];
    pthread_mutex_lock(mutex); /* @long_hold */
    for (int i = 0; i < count; i++) {
        threads[i] = start(visit, mutex);
    }
    keep_others_waiting(200);
    pthread_mutex_unlock(mutex);
    for (int i = 0; i < count; i++) {
        join(threads[i]);
    }
}

static void ten_waiters(void) {
    hold_against(&hot_lock, 10);
}

static void on_the_heap(void) {
    pthread_mutex_t *mutex = malloc(sizeof *mutex);
    pthread_mutex_init(mutex, NULL); /* @made */
    hold_against(mutex, 1);
}

static void robust(void) {
    pthread_mutexattr_t attributes;
    pthread_mutexattr_init(&attributes);
    pthread_mutexattr_setrobust(&attributes, PTHREAD_MUTEX_ROBUST);
    pthread_mutex_init(&hot_lock, &attributes);
    hold_against(&hot_lock, 1);
}

/* Two callers reach the lock with the same stack pointer, so a cached stack could confuse them. */
FRAME static void first_caller(void) {
    hold_against(&hot_lock, 1);
    NO_TAIL_CALL;
}

FRAME static void second_caller(void) {
    hold_against(&hot_lock, 2);
    NO_TAIL_CALL;
}

static void two_callers(void) {
    first_caller();
    second_caller();
    NO_TAIL_CALL;
}

static pthread_rwlock_t table_lock = PTHREAD_RWLOCK_INITIALIZER;

static void *write_table(void *unused) {
    pthread_rwlock_wrlock(&table_lock);
    pthread_rwlock_unlock(&table_lock);
    return unused;
}

static void reader_blocks_writer(void) {
    pthread_rwlock_rdlock(&table_lock); /* @read */
    pthread_t writer = start(write_table, NULL);
    keep_others_waiting(200);
    pthread_rwlock_unlock(&table_lock);
    join(writer);
}

static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;

static void *wait_for_change(void *unused) {
    pthread_mutex_lock(&hot_lock);
    for (arrived = 1; arrived == 1;) {
        pthread_cond_wait(&changed, &hot_lock);
    }
    pthread_mutex_unlock(&hot_lock);
    return unused;
}

static void cond_wait(void) {
    pthread_t waiter = start(wait_for_change, NULL);
    await(&arrived, 1);
    while (pthread_mutex_trylock(&hot_lock) != 0) {
        sleep_ms(1);
    }
    arrived = 2;
    pthread_cond_signal(&changed);
    sleep_ms(100);
    pthread_mutex_unlock(&hot_lock);
    join(waiter);
}

static void killed_while_holding(void) {
    pthread_mutex_lock(&hot_lock); /* @forever */
    start(visit, &hot_lock);
    keep_others_waiting(300);
    raise(SIGKILL);
}

/* Contends, and then ends in the way that the argument names. */
static void then(void) {
    const char *end = arguments[0];
    hold_against(&hot_lock, 1);
    if (strcmp(end, "fork") == 0) {
        pid_t child = fork();
        if (child == 0) {
            hold_against(&hot_lock, 1);
            _exit(0);
        }
        waitpid(child, NULL, 0);
    } else if (strcmp(end, "exec") == 0) {
        execl("/proc/self/exe", "again", "then", "_exit", NULL);
    } else if (strcmp(end, "outlive") == 0) {
        if (fork() == 0) {
            killed_while_holding();
        }
        wait(NULL);
        sleep_ms(400);
    } else if (strcmp(end, "_exit") == 0) {
        _exit(3);
    } else {
        raise(atoi(end));
    }
}

/* Each lock has an address of its own, is taken inside another, and is waited for. */
static void many_locks(void) {
    size_t count = strtoul(arguments[0], NULL, 10);
    pthread_mutex_t *locks = calloc(count, sizeof *locks);
    const struct timespec past = {-1, 0};
    for (size_t i = 0; i < count; i++) {
        pthread_mutex_lock(&hot_lock);
        pthread_mutex_lock(&locks[i]);
        if (i % 10 == 0) {
            EXPECT(pthread_mutex_timedlock(&locks[i], &past) == ETIMEDOUT);
        }
        pthread_mutex_unlock(&locks[i]);
        pthread_mutex_unlock(&hot_lock);
    }
    /* The recording is the only shared memory here. */
    FILE *status = fopen("/proc/self/status", "r");
    for (char line[256]; fgets(line, sizeof line, status);) {
        if (strncmp(line, "RssShmem:", 9) == 0) {
            printf("%ld\n", atol(line + 9));
        }
    }
}

int main(int argc, char **argv) {
    (void)argc;
    const struct scenario scenarios[] = {
        SCENARIO(hot),
        SCENARIO(ten_waiters),
        SCENARIO(on_the_heap),
        SCENARIO(robust),
        SCENARIO(two_callers),
        SCENARIO(reader_blocks_writer),
        SCENARIO(cond_wait),
        SCENARIO(then),
        SCENARIO(killed_while_holding),
        SCENARIO(many_locks),
    };
    return run_scenario(scenarios, COUNT(scenarios), argv);
}
