/* librlock.so loaded and unloaded by a threaded program. test_linking.py runs these. */
#include "locks.h"

#include <dlfcn.h>

enum { THREADS = 4, ROUNDS = 500 };

static int (*lock_function)(void *);
static int (*unlock_function)(void *);
static pthread_mutex_t mutex; /* same layout as rlock_mutex_t, and only rlock touches it */
static long count;
static pthread_barrier_t barrier;

static void *load(const char *path) {
    void *library = dlopen(path, RTLD_NOW);
    if (library == NULL) {
        FAIL(dlerror(), 0);
    }
    lock_function = dlsym(library, "rlock_mutex_lock");
    unlock_function = dlsym(library, "rlock_mutex_unlock");
    CHECK(lock_function != NULL && unlock_function != NULL);
    mutex = (pthread_mutex_t)PTHREAD_ERRORCHECK_MUTEX_INITIALIZER_NP;
    count = 0;
    return library;
}

static int count_with_library(void *unused) {
    (void)unused;
    for (int i = 0; i < ROUNDS; i++) {
        OK(lock_function(&mutex));
        EXPECT(EDEADLK, lock_function(&mutex));
        increment_slowly(&count);
        if (i % 128 == 0) {
            usleep(100);
        }
        OK(unlock_function(&mutex));
    }
    return 0;
}

static int outlive_library(void *unused) {
    pthread_barrier_wait(&barrier); /* loaded */
    OK(count_with_library(unused));
    pthread_barrier_wait(&barrier); /* used */
    pthread_barrier_wait(&barrier); /* closed */
    return 0;
}

static int do_nothing(void *unused) {
    (void)unused;
    return 0;
}

CASE_IN(BY_NAME, threads_exit_and_fork_works_after_dlclose) {
    struct task users[THREADS];
    OK(pthread_barrier_init(&barrier, NULL, THREADS + 1));
    for (int round = 0; round < 20; round++) {
        start_all(users, THREADS, outlive_library, NULL);
        void *library = load(getenv("LIBRARY"));
        pthread_barrier_wait(&barrier);
        pthread_barrier_wait(&barrier);
        CHECK(count == THREADS * ROUNDS);
        CHECK(dlclose(library) == 0);
        pthread_barrier_wait(&barrier);
        join_all(users, THREADS);
        OK(join_process(start_process(do_nothing, NULL)));
    }
}

/* Separate copies stand for other libraries that compete for the loader's spare static TLS. */
CASE_IN(BY_NAME, many_copies_fit_in_static_tls) {
    char *paths = getenv("LIBRARY");
    for (char *path = strtok(paths, ":"); path != NULL; path = strtok(NULL, ":")) {
        load(path);
        in_threads(2, count_with_library, NULL);
        CHECK(count == 2 * ROUNDS);
    }
}
