/* Programs for --profile. */
#include "common.h"

static pthread_mutex_t hot_lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_mutex_t quiet_locks[100];
static atomic_llong waited_ns;
static atomic_int arrived;

FRAME static void slow_update(void) {
    long long before = now_ns();
    pthread_mutex_lock(&hot_lock); /* @hot */
    waited_ns += now_ns() - before;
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

static void hot(void) {
    pthread_t threads[4];
    for (size_t i = 0; i < COUNT(threads); i++) {
        threads[i] = start(worker, NULL);
    }
    for (size_t i = 0; i < COUNT(threads); i++) {
        join(threads[i]);
    }
    printf("%lld\n", (long long)waited_ns);
}

static void *visit(void *mutex) {
    arrived++;
    pthread_mutex_lock(mutex); /* @visit */
    pthread_mutex_unlock(mutex);
    return NULL;
}

FRAME static void hold_against(pthread_mutex_t *mutex, int count) {
    pthread_t threads[10];
    arrived = 0;
    pthread_mutex_lock(mutex); /* @long_hold */
    for (int i = 0; i < count; i++) {
        threads[i] = start(visit, mutex);
    }
    await(&arrived, count);
    sleep_ms(200);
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
    arrived++;
    pthread_rwlock_wrlock(&table_lock);
    pthread_rwlock_unlock(&table_lock);
    return unused;
}

static void reader_blocks_writer(void) {
    pthread_rwlock_rdlock(&table_lock); /* @read */
    pthread_t writer = start(write_table, NULL);
    await(&arrived, 1);
    sleep_ms(200);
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
    arrived = 0;
    pthread_mutex_lock(&hot_lock); /* @forever */
    start(visit, &hot_lock);
    await(&arrived, 1);
    sleep_ms(300);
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

static void burn(long long ns) {
    for (long long end = now_ns() + ns; now_ns() < end;) {
    }
}

enum { TURNS = 4000 };
static atomic_int turn;
static long long longer_ns, shorter_ns;

static void await_turn(int wanted) {
    while (turn < wanted) {
        sched_yield();
    }
}

FRAME static void hold_for(int round, long long ns) {
    pthread_mutex_lock(&hot_lock);
    turn = 3 * round + 1;
    await_turn(3 * round + 2);
    burn(ns);
    pthread_mutex_unlock(&hot_lock);
    await_turn(3 * round + 3);
    NO_TAIL_CALL;
}

FRAME static void hold_longer(int round) {
    hold_for(round, 12000);
    NO_TAIL_CALL;
}

FRAME static void hold_shorter(int round) {
    hold_for(round, 2000);
    NO_TAIL_CALL;
}

/* In waits far longer than any hold, during which a thread must have lost its CPU. */
static long long interrupted_ns;

FRAME static long long wait_timed(void) {
    long long before = now_ns();
    pthread_mutex_lock(&hot_lock);
    long long waited = now_ns() - before;
    pthread_mutex_unlock(&hot_lock);
    interrupted_ns += waited > 100000 ? waited : 0;
    return waited;
}

FRAME static void wait_longer(void) {
    longer_ns += wait_timed();
}

FRAME static void wait_shorter(void) {
    shorter_ns += wait_timed();
}

static void *take_turns(void *unused) {
    for (int round = 0; round < TURNS; round++) {
        await_turn(3 * round + 1);
        turn++;
        (round % 2 == 0 ? wait_longer : wait_shorter)();
        turn++;
    }
    return unused;
}

/* Holds of a few microseconds, so that most waits end in a spin. The two lengths alternate, which
 * samples at a fixed period would not see. */
static void short_waits(void) {
    pthread_t other = start(take_turns, NULL);
    for (int round = 0; round < TURNS; round++) {
        (round % 2 == 0 ? hold_longer : hold_shorter)(round);
    }
    join(other);
    printf("%lld %lld %lld\n", longer_ns, shorter_ns, interrupted_ns);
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
        SCENARIO(short_waits),
    };
    return run_scenario(scenarios, COUNT(scenarios), argv);
}
