/* A program with faults to suppress. Each word on the command line names a function to run. */
#include "common.h"

static pthread_mutex_t accounts = PTHREAD_MUTEX_INITIALIZER;
static pthread_mutex_t ledger = PTHREAD_MUTEX_INITIALIZER;
static pthread_mutex_t *cache;

#ifdef MOVED
#line 1000
char padding[4096] = {1};
#endif

#define NESTING(name, outer, inner) \
    FRAME static void name(void) { \
        pthread_mutex_lock(outer); \
        pthread_mutex_lock(inner); \
        pthread_mutex_unlock(inner); \
        pthread_mutex_unlock(outer); \
        puts(#name); \
    }

NESTING(deposit, &accounts, &ledger)
NESTING(withdraw, &accounts, &ledger)
NESTING(audit, &ledger, &accounts)
NESTING(refund, &ledger, &accounts)
NESTING(fill, &ledger, cache)
NESTING(evict, cache, &accounts)

/* A wrapper whose name does not say so. */
FRAME static void seize(pthread_mutex_t *mutex) {
    pthread_mutex_lock(mutex);
    NO_TAIL_CALL;
}

FRAME static void lend(void) {
    seize(&accounts);
    seize(&ledger);
    pthread_mutex_unlock(&ledger);
    pthread_mutex_unlock(&accounts);
}

static struct {
    _Alignas(64) pthread_mutex_t mutex;
} shards[4];

/* Two cycles that differ only in which of an array's locks they take. */
FRAME static void shuffle(void) {
    for (volatile int i = 0; i < 4; i++) {
        pthread_mutex_lock(&shards[i].mutex);
        pthread_mutex_lock(&shards[i ^ 1].mutex);
        pthread_mutex_unlock(&shards[i ^ 1].mutex);
        pthread_mutex_unlock(&shards[i].mutex);
    }
}

FRAME static void tidy(void) {
    pthread_mutex_unlock(cache);
    NO_TAIL_CALL;
}

int main(int argc, char **argv) {
    const struct scenario scenarios[] = {
        SCENARIO(deposit), SCENARIO(withdraw), SCENARIO(audit), SCENARIO(refund),
        SCENARIO(fill),    SCENARIO(evict),    SCENARIO(tidy),  SCENARIO(lend),
        SCENARIO(shuffle),
    };
    cache = malloc(sizeof *cache);
    pthread_mutex_init(cache, NULL);
    for (int i = 0; i < argc - 1; i++) {
        EXPECT(run_scenario(scenarios, COUNT(scenarios), argv + i) == 0);
    }
    return 0;
}
