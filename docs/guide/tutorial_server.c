/* A small server with a hot lock, for tutorial.md. Its workers make up their own requests, and it
 * prints its rate each second until it is killed. */
#include <pthread.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

enum { WORKERS = 8, KEYS = 1280, SLOTS = 1024 };

static pthread_mutex_t cache_lock = PTHREAD_MUTEX_INITIALIZER;
static struct entry {
    int key, value;
} cache[SLOTS];
static atomic_long served;

static int read_request(unsigned *seed) {
    usleep(200);
    return 1 + rand_r(seed) % KEYS;
}

static int ask_database(int key) {
    usleep(1000);
    return 2 * key;
}

static int look_up(int key) {
    pthread_mutex_lock(&cache_lock);
    struct entry entry = cache[key % SLOTS];
    if (entry.key != key) {
        entry = (struct entry){key, ask_database(key)};
        cache[key % SLOTS] = entry;
    }
    pthread_mutex_unlock(&cache_lock);
    return entry.value;
}

static void *worker(void *number) {
    for (unsigned seed = (uintptr_t)number;; served++) {
        int key = read_request(&seed);
        if (look_up(key) != 2 * key) {
            abort();
        }
    }
    return NULL;
}

int main(void) {
    for (uintptr_t number = 0; number < WORKERS; number++) {
        pthread_t thread;
        if (pthread_create(&thread, NULL, worker, (void *)number) != 0) {
            return 1;
        }
    }
    for (;;) {
        sleep(1);
        printf("%ld requests a second\n", atomic_exchange(&served, 0));
        fflush(stdout);
    }
}
