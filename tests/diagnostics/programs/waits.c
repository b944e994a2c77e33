/* Programs whose waits and holds are known. */
#include "common.h"

#include <linux/futex.h>
#include <semaphore.h>
#include <sys/syscall.h>

static pthread_mutex_t first_lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_mutex_t second_lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_rwlock_t table_lock = PTHREAD_RWLOCK_INITIALIZER;
static pthread_cond_t work_cond = PTHREAD_COND_INITIALIZER;
static pthread_cond_t row_cond = PTHREAD_COND_INITIALIZER;
static atomic_int done, arrived;

/* Each kind of wait, once. */

static pthread_barrier_t barrier;
static pthread_once_t once = PTHREAD_ONCE_INIT;
static sem_t semaphore;

static atomic_int waits_begun;

/* Returns once the main thread has been asleep for a while in its wait of this number. */
static void keep_main_waiting(int number) {
    await(&waits_begun, number);
    keep_others_waiting(20);
}

static void slow_set_up(void) {
    arrived++;
    keep_main_waiting(4);
}

static void *waker(void *unused) {
    keep_main_waiting(1);
    pthread_mutex_lock(&first_lock); /* @signaller_locks */
    done = 1;
    pthread_cond_signal(&work_cond); /* @signal */
    keep_main_waiting(1);
    pthread_mutex_unlock(&first_lock);
    keep_main_waiting(2);
    sem_post(&semaphore); /* @post */
    keep_main_waiting(3);
    pthread_barrier_wait(&barrier);   /* @last_to_arrive */
    pthread_once(&once, slow_set_up); /* @runs_once */
    keep_main_waiting(5);
    return unused;
}

static void every_kind(void) {
    pthread_barrier_init(&barrier, NULL, 2);
    sem_init(&semaphore, 0, 0);
    pthread_mutex_lock(&first_lock);
    pthread_t thread = start(waker, NULL);
    waits_begun++;
    while (!done) {
        pthread_cond_wait(&work_cond, &first_lock); /* @cond */
    }
    pthread_mutex_unlock(&first_lock);
    waits_begun++;
    sem_wait(&semaphore); /* @semaphore */
    waits_begun++;
    pthread_barrier_wait(&barrier); /* @barrier */
    await(&arrived, 1);
    waits_begun++;
    pthread_once(&once, slow_set_up); /* @once */
    waits_begun++;
    pthread_join(thread, NULL); /* @join */
    NO_TAIL_CALL;
}

/* A lock made of a cond, as a database's row lock is, beside a pool that is mostly idle. */

enum { POOL_THREADS = 8, ROW_USERS = 3, ROW_USES = 90 };

static void *row_user(void *unused) {
    static atomic_int tickets;
    static int serving;
    for (int ticket; (ticket = tickets++) < ROW_USES;) {
        pthread_mutex_lock(&second_lock);
        while (serving != ticket) {
            pthread_cond_wait(&row_cond, &second_lock);
        }
        pthread_mutex_unlock(&second_lock);
        await(&tickets, ticket + 2); /* so that the next user has to wait */
        sleep_ms(2);
        pthread_mutex_lock(&second_lock);
        serving++;
        pthread_cond_broadcast(&row_cond);
        pthread_mutex_unlock(&second_lock);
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
    for (int i = 0; i < POOL_THREADS; i++) {
        start(pool_thread, NULL);
    }
    await_others_asleep();
    for (int i = 0; i < ROW_USERS; i++) {
        start(row_user, NULL);
    }
    while (arrived < ROW_USERS) {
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

/* Three threads sleep, each in its own way, for far longer than they took to start. */
static void own_futex(void) {
    long long began = now_ns();
    start(own_futex_user, NULL);
    start(pool_thread, NULL);
    await_others_asleep();
    sleep_ms(1000 + 10 * (now_ns() - began) / 1000000);
}

static void *visitor(void *lock) {
    pthread_mutex_lock(lock);
    pthread_mutex_unlock(lock);
    return NULL;
}

/* Returns a time after the lock's first wait began. */
static long long make_contended(pthread_mutex_t *lock) {
    pthread_mutex_lock(lock);
    pthread_t thread = start(visitor, lock);
    await_others_asleep();
    long long since = now_ns();
    sleep_ms(20);
    pthread_mutex_unlock(lock);
    join(thread);
    return since;
}

/* The arguments are a hold's usual length and the gap after it, in microseconds, and the number of
 * holds. Prints each hold's length without and with its lock calls, and then the whole run's. */
static void known_holds(void) {
    int hold_us = atoi(arguments[0]), gap_us = atoi(arguments[1]), holds = atoi(arguments[2]);
    struct {
        long long inner, outer;
    } *lengths = calloc(holds, sizeof *lengths);
    long long before = now_ns(), began = make_contended(&first_lock);
    lengths[0].outer = now_ns() - before;
    lengths[0].inner = 20000000;
    for (int i = 1; i < holds; i++) {
        before = now_ns();
        pthread_mutex_lock(&first_lock);
        long long since = now_ns();
        spin_ns((i % 20 ? 1000 : 4000) * hold_us);
        long long until = now_ns();
        pthread_mutex_unlock(&first_lock);
        lengths[i].outer = now_ns() - before;
        lengths[i].inner = until - since;
        spin_ns(1000 * gap_us);
    }
    long long elapsed = now_ns() - began;
    for (int i = 0; i < holds; i++) {
        printf("%lld %lld\n", lengths[i].inner, lengths[i].outer);
    }
    printf("%lld\n", elapsed);
}

/* A slow reader keeps a writer out, while quick ones pass through. */

static void *quick_reader(void *unused) {
    for (int i = 0; i < 10; i++) {
        pthread_rwlock_rdlock(&table_lock);
        pthread_rwlock_unlock(&table_lock);
        sleep_ms(1);
    }
    return unused;
}

static void *writer(void *unused) {
    pthread_rwlock_wrlock(&table_lock);
    pthread_rwlock_unlock(&table_lock);
    return unused;
}

static void slow_reader(void) {
    for (int i = 0; i < 8; i++) {
        pthread_rwlock_rdlock(&table_lock); /* @slow_reader */
        pthread_t thread = start(writer, NULL);
        await_others_asleep();
        pthread_t quick = start(quick_reader, NULL);
        sleep_ms(50);
        join(quick);
        pthread_rwlock_unlock(&table_lock);
        join(thread);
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

int main(int argc, char **argv) {
    (void)argc;
    static const struct scenario scenarios[] = {
        SCENARIO(every_kind), SCENARIO(monitor_and_pool), SCENARIO(own_futex),
        SCENARIO(known_holds), SCENARIO(slow_reader),     SCENARIO(wrapped),
    };
    return run_scenario(scenarios, COUNT(scenarios), argv);
}
