/* Programs that give the checker a large job. Usage: large_checks JOB SIZE */
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

static pthread_mutex_t *locks;
static pthread_barrier_t ready;

static void nest(int outer, int inner) {
    pthread_mutex_lock(&locks[outer]);
    pthread_mutex_lock(&locks[inner]);
    pthread_mutex_unlock(&locks[inner]);
    pthread_mutex_unlock(&locks[outer]);
}

/* Ten transfers for each account, which lock the two accounts in the order given. */
static void transfers(int accounts) {
    for (int i = 0; i < 10 * accounts; i++) {
        int from = rand() % accounts, to = rand() % accounts;
        if (from != to) {
            nest(from, to);
        }
    }
}

static void ring(int size) {
    for (int i = 0; i < size; i++) {
        nest(i, (i + 1) % size);
    }
}

static void *wait_in_chain(void *argument) {
    pthread_mutex_t *next = argument;
    pthread_mutex_lock(next + 1);
    pthread_barrier_wait(&ready);
    pthread_mutex_lock(next);
    return NULL;
}

/* Each thread waits for the one before it, for long enough to be reported. */
static void chain(int waiters) {
    pthread_attr_t small;
    pthread_attr_init(&small);
    pthread_attr_setstacksize(&small, 1 << 17);
    pthread_barrier_init(&ready, NULL, waiters + 1);
    pthread_mutex_lock(&locks[0]);
    for (int i = 0; i < waiters; i++) {
        pthread_t thread;
        if (pthread_create(&thread, &small, wait_in_chain, &locks[i]) != 0) {
            exit(1);
        }
    }
    pthread_barrier_wait(&ready);
    sleep(3);
}

/* One child for each request, as in a forking server. The last makes a cycle with the parent's order. */
static void forks(int children) {
    nest(0, 1);
    for (int left = children; left > 0; left--) {
        if (fork() == 0) {
            left > 1 ? nest(0, 2) : nest(1, 0);
            _exit(0);
        }
        wait(NULL);
    }
}

static pthread_mutex_t *map_shared(int count) {
    pthread_mutexattr_t shared;
    pthread_mutexattr_init(&shared);
    pthread_mutexattr_setpshared(&shared, PTHREAD_PROCESS_SHARED);
    pthread_mutex_t *mutexes =
        mmap(NULL, count * sizeof *locks, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    for (int i = 0; i < count; i++) {
        pthread_mutex_init(&mutexes[i], &shared);
    }
    return mutexes;
}

/* Each mapping has a lock and soon goes, while as many other locks in shared memory stay in use. */
static void mappings(int count) {
    locks = map_shared(count + 1);
    for (int i = 0; i < count; i++) {
        pthread_mutex_t *passing = map_shared(1);
        pthread_mutex_lock(passing);
        nest(0, i + 1);
        pthread_mutex_unlock(passing);
        munmap(passing, sizeof *passing);
    }
    nest(1, 0);
}

static const struct {
    const char *name;
    void (*run)(int size);
} jobs[] = {
    {"transfers", transfers},
    {"ring", ring},
    {"chain", chain},
    {"forks", forks},
    {"mappings", mappings},
};

int main(int argc, char **argv) {
    for (size_t i = 0; argc == 3 && i < sizeof jobs / sizeof jobs[0]; i++) {
        if (strcmp(argv[1], jobs[i].name) == 0) {
            int size = atoi(argv[2]);
            locks = calloc(size + 1, sizeof *locks);
            jobs[i].run(size);
            return 0;
        }
    }
    return 2;
}
