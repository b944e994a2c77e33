/* Threads allocate while the main thread forks children that do the same. */
#include <assert.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

enum { THREADS = 4, BLOCKS = 20000, CHILDREN = 4 };

static void *churn(void *unused) {
    for (int i = 0; i < BLOCKS; i++) {
        size_t size = 1 + i % 64;
        unsigned char *volatile block = malloc(size);
        assert(block != NULL);
        memset(block, i, size);
        assert(block[size - 1] == (unsigned char)i);
        free(block);
    }
    return unused;
}

static void start_all(pthread_t *threads) {
    for (int i = 0; i < THREADS; i++) {
        assert(pthread_create(&threads[i], NULL, churn, NULL) == 0);
    }
}

static void join_all(pthread_t *threads) {
    for (int i = 0; i < THREADS; i++) {
        assert(pthread_join(threads[i], NULL) == 0);
    }
}

int main(void) {
    pthread_t threads[THREADS];
    start_all(threads);
    for (int i = 0; i < CHILDREN; i++) {
        if (fork() == 0) {
            start_all(threads);
            join_all(threads);
            _exit(0);
        }
    }
    for (int i = 0; i < CHILDREN; i++) {
        int status;
        assert(wait(&status) > 0 && status == 0);
    }
    join_all(threads);
    puts("ok");
    return 0;
}
