/* Programs for --check with many locks, or many processes. */
#include "common.h"

#include <semaphore.h>
#include <sys/mman.h>

static pthread_mutex_t registry = PTHREAD_MUTEX_INITIALIZER;
static pthread_mutex_t journal = PTHREAD_MUTEX_INITIALIZER;

FRAME static void nest(pthread_mutex_t *outer, pthread_mutex_t *inner) {
    pthread_mutex_lock(outer);
    pthread_mutex_lock(inner);
    pthread_mutex_unlock(inner);
    pthread_mutex_unlock(outer);
}

/* COUNT sessions, one at a time, each between the two static locks. They are destroyed, each at an
 * address of its own, or only overwritten. Then an inversion: with a session, or through dead ones. */
static void sessions(void) {
    long count = atol(arguments[0]);
    int destroys = strcmp(arguments[1], "destroyed") == 0;
    pthread_mutex_t *all = calloc(destroys ? count : 1, sizeof *all), *session = all;
    for (long i = 0; i < count; i++) {
        session = destroys ? &all[i] : memset(all, 0, sizeof *all);
        nest(&registry, session);
        nest(session, &journal);
        if (i == count - 1 && strcmp(arguments[2], "last") == 0) {
            nest(session, &registry);
        }
        if (destroys) {
            pthread_mutex_destroy(session);
        }
    }
    if (strcmp(arguments[2], "through") == 0) {
        nest(&journal, &registry);
    }
}

/* The one lock that links the two static ones dies long before the inversion. */
static void early_link(void) {
    pthread_mutex_t link = PTHREAD_MUTEX_INITIALIZER;
    nest(&registry, &link);
    nest(&link, &journal);
    pthread_mutex_destroy(&link);
    for (int i = 0; i < 100000; i++) {
        pthread_mutex_t brief = PTHREAD_MUTEX_INITIALIZER;
        nest(&registry, &brief);
    }
    nest(&journal, &registry);
}

/* Holds COUNT locks, twice over. With a second word, the last two are then inverted. */
static void deep(void) {
    int count = atoi(arguments[0]);
    pthread_mutex_t *locks = calloc(count, sizeof *locks);
    for (int round = 0; round < 2; round++) {
        for (int i = 0; i < count; i++) {
            pthread_mutex_lock(&locks[i]);
        }
        for (int i = 0; i < count; i++) {
            pthread_mutex_unlock(&locks[round ? i : count - 1 - i]);
        }
    }
    if (arguments[1]) {
        nest(&locks[count - 1], &locks[count - 2]);
    }
}

static void too_deep(void) {
    static pthread_mutex_t locks[17000];
    for (size_t i = 0; i < COUNT(locks); i++) {
        EXPECT(pthread_mutex_trylock(&locks[i]) == 0);
    }
}

static void *hold_for_good(void *held) {
    pthread_mutex_t own = PTHREAD_MUTEX_INITIALIZER;
    pthread_mutex_lock(&own);
    sem_post(held);
    pause();
    return NULL;
}

static void too_many_holders(void) {
    static sem_t held;
    pthread_attr_t small;
    pthread_attr_init(&small);
    pthread_attr_setstacksize(&small, 256 << 10);
    sem_init(&held, 0, 0);
    for (int i = 0; i < 4100; i++) {
        EXPECT(pthread_create(&(pthread_t){0}, &small, hold_for_good, &held) == 0);
        sem_wait(&held);
    }
}

static void ring(void) {
    static pthread_mutex_t buffers[8];
    for (size_t i = 0; i < COUNT(buffers); i++) {
        nest(&buffers[i], &buffers[(i + 1) % COUNT(buffers)]);
    }
}

/* A cycle that fills the report, and then a misuse. */
static void too_many_steps(void) {
    static pthread_mutex_t locks[2000];
    for (size_t i = 0; i < COUNT(locks); i++) {
        nest(&locks[i], &locks[(i + 1) % COUNT(locks)]);
    }
    pthread_mutex_unlock(&locks[0]);
}

/* Each letter is the parent (lower case) or a new child (upper case) going forwards or backwards;
 * I is a child that does both. The locks are "private" or "shared". */
static void forks(void) {
    pthread_mutex_t *locks = mmap(NULL, 2 * sizeof *locks, PROT_READ | PROT_WRITE,
                                  MAP_ANONYMOUS | (*arguments[0] == 's' ? MAP_SHARED : MAP_PRIVATE),
                                  -1, 0);
    pthread_mutexattr_t attributes;
    pthread_mutexattr_init(&attributes);
    if (*arguments[0] == 's') {
        pthread_mutexattr_setpshared(&attributes, PTHREAD_PROCESS_SHARED);
    }
    for (int i = 0; i < 2; i++) {
        pthread_mutex_init(&locks[i], &attributes);
    }
    for (const char *letter = arguments[1]; *letter; letter++) {
        int forks = strchr("FBI", *letter) != NULL;
        if (forks && fork() != 0) {
            EXPECT(wait(NULL) > 0);
            continue;
        }
        if (strchr("fFI", *letter)) {
            nest(&locks[0], &locks[1]);
        }
        if (strchr("bBI", *letter)) {
            nest(&locks[1], &locks[0]);
        }
        if (forks) {
            _exit(0);
        }
    }
}

/* Each of the 2^DEPTH paths to the bottom is a stack of its own, with a new lock. */
FRAME static void branch(int depth) {
    if (depth == 0) {
        pthread_mutex_t session = PTHREAD_MUTEX_INITIALIZER;
        nest(&registry, &session);
    } else {
        branch(depth - 1);
        NO_TAIL_CALL;
        branch(depth - 1);
    }
    NO_TAIL_CALL;
}

/* More stacks than the recording has labels, and then an inversion. */
FRAME static void many_stacks(void) {
    branch(16);
    nest(&registry, &journal);
    nest(&journal, &registry);
    NO_TAIL_CALL;
}

static void *end_the_hang(void *unused) {
    keep_others_waiting(1000);
    raise(SIGTERM);
    return unused;
}

static void starve(void) {
    sem_t never;
    sem_init(&never, 0, 0);
    start(end_the_hang, NULL);
    sem_wait(&never); /* @starve */
}

/* Uses a new lock at each of 4 to the power of `depth` stacks. */
FRAME static void fan_out(int depth) {
    if (depth == 0) {
        pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
        pthread_mutex_lock(&lock);
        pthread_mutex_unlock(&lock);
        return;
    }
    fan_out(depth - 1);
    fan_out(depth - 1);
    fan_out(depth - 1);
    fan_out(depth - 1);
    __asm__ volatile(""); /* No tail call. */
}

/* 16,384 stacks of first use, as many as eight frames can tell apart. */
static void origins(void) {
    fan_out(7);
}

/* Two children in turn are process 1 of a new namespace. The second repeats the first one's order. */
static void same_process_id(void) {
    nest(&registry, &(pthread_mutex_t)PTHREAD_MUTEX_INITIALIZER);
    nest(&journal, &(pthread_mutex_t)PTHREAD_MUTEX_INITIALIZER);
    for (volatile int child = 0; child < 2; child++) {
        if (fork() == 0) {
            if (unshare(CLONE_NEWUSER | CLONE_NEWPID) != 0) {
                _exit(puts("no namespaces") && fflush(stdout));
            }
            if (fork() == 0) {
                for (volatile int round = 0; round < 2; round++) {
                    nest(&registry, &journal);
                }
                if (child == 1) {
                    nest(&journal, &registry);
                }
            }
            _exit(wait(NULL) == 0);
        }
        wait(NULL);
    }
}

static void leave_daemon(void) {
    if (fork() == 0) {
        close(STDOUT_FILENO);
        close(STDERR_FILENO);
        sleep(600);
    }
}

int main(int argc, char **argv) {
    (void)argc;
    const struct scenario scenarios[] = {
        SCENARIO(sessions), SCENARIO(early_link), SCENARIO(deep),
        SCENARIO(too_deep), SCENARIO(ring),       SCENARIO(forks),
        SCENARIO(starve),   SCENARIO(leave_daemon), SCENARIO(many_stacks),
        SCENARIO(origins),  SCENARIO(same_process_id),
        SCENARIO(too_many_steps), SCENARIO(too_many_holders),
    };
    return run_scenario(scenarios, COUNT(scenarios), argv);
}
