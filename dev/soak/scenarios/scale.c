/* A thousand threads on one lock, and a million locks in no memory but their own. */
#include "../soak.h"

#include <fcntl.h>
#include <malloc.h>

enum { THREADS = 1000, LOCKS = 1000000, WALKERS = 3 };
/* The growth allowed, for stack pages that a slow path touches first: an eighth of a byte a lock. */
enum { SLACK_KIB = 128 };

static struct lock lock;
static atomic_int arrivals;

static void crowd_in(int index) {
    (void)index;
    arrivals++;
    if (!lock_take(&lock, any_wait())) {
        lock_hold(&lock);
    }
    /* The first holder stays until all have come. */
    while (arrivals < THREADS) {
        sleep_for(100000);
    }
    lock_update(&lock);
    lock_release(&lock);
    board->beats++;
}

static void verify_crowd(void) {
    EQUAL(lock.updates, THREADS);
    lock_verify(&lock);
}

void soak_thousand_threads(void) {
    lock_init(&lock, ONE_OF(NORMAL_MUTEX, FUTEX_MUTEX, READERS_FIRST, WRITERS_FIRST, TICKET_LOCK));
    lock_watch(&lock);
    run_team((struct work){THREADS, crowd_in, NULL, verify_crowd, 1});
}

static struct cell {
    rlock_mutex_t mutex;
    rlock_rwlock_t rwlock;
    rlock_futex_mutex_t futex_mutex;
    int visits;
} *cells;

static long kib_before;
static size_t heap_before;

static long anonymous_kib(void) {
    char text[4096] = "";
    int file = open("/proc/self/smaps_rollup", O_RDONLY);
    CHECK(file >= 0 && read(file, text, sizeof text - 1) > 0);
    close(file);
    const char *line = strstr(text, "Anonymous:");
    CHECK(line);
    return atol(line + strlen("Anonymous:"));
}

static void measure(void) {
    kib_before = anonymous_kib();
    heap_before = mallinfo2().uordblks;
}

static void walk(int index) {
    (void)index;
    for (int i = 0; i < LOCKS; i++) {
        OK(CALL(futex_mutex_lock, &cells[i].futex_mutex));
        cells[i].visits++;
        if (i % (LOCKS / 100) == 0) {
            /* The others catch up, and take the slow path. */
            sleep_for(200000);
            board->beats++;
        }
        OK(CALL(futex_mutex_unlock, &cells[i].futex_mutex));
    }
}

static void hold_all_and_compare(void) {
    for (int i = 0; i < LOCKS; i++) {
        EQUAL(cells[i].visits, WALKERS);
        OK(TWIN(mutex_lock, (void *)&cells[i].mutex));
        OK(TWIN(rwlock_wrlock, (void *)&cells[i].rwlock));
        board->beats += i % 1000 == 0;
    }
    CHECK(anonymous_kib() - kib_before <= SLACK_KIB);
    EQUAL(mallinfo2().uordblks, heap_before);
}

void soak_million_locks(void) {
    conditions.delays = false;
    cells = map_memory(LOCKS * sizeof *cells, false);
    explicit_bzero(cells, LOCKS * sizeof *cells);
    run_team((struct work){WALKERS, walk, measure, hold_all_and_compare, 1});
}
