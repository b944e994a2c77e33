/* Prints the results of a seeded sequence of calls, for test_differential.py to compare.
 *
 * Workers make one call at a time, on the main thread's orders. The main thread tracks who holds
 * what, from the results alone, and orders only calls whose result POSIX or glibc's manual defines.
 * With two workers, one may be left blocked while the other goes on.
 */
#include "locks.h"

#include <semaphore.h>

enum call { LOCK, TRYLOCK, TIMEDLOCK, RDLOCK, TRYRDLOCK, TIMEDRDLOCK, UNLOCK, WAIT, RENEW, CALLS };

static const char *const CALL_NAMES[] = {"lock",   "trylock",   "timedlock",
                                         "rdlock", "tryrdlock", "timedrdlock",
                                         "unlock", "timedwait", "destroy"};
static const enum kind KINDS[] = {
    DEFAULT, NORMAL, ADAPTIVE, RECURSIVE, ERRORCHECK, RWLOCK, WRITER_FIRST_RWLOCK, SPIN};
static const clockid_t CLOCKS[] = {TIMED_CALL, CLOCK_REALTIME, CLOCK_MONOTONIC, CLOCK_BOOTTIME};
static const struct timespec DEADLINES[] = {{1, 0}, {0, 999999999}, {1, -1}, {1, 1000000000}};

struct object {
    struct lock lock;
    int locks[2]; /* by worker */
    int reads[2];
};

struct order {
    enum call call;
    struct object *object;
    int clock;
    int deadline;
};

static struct worker {
    struct task task;
    sem_t go;
    sem_t finished;
    struct order order;
    atomic_bool in_call;
    bool blocked;
    int result;
} workers[2];

static struct object objects[COUNT(KINDS)];
static pthread_cond_t cond = PTHREAD_COND_INITIALIZER;

static int carry_out(struct order order) {
    struct lock *lock = &order.object->lock;
    clockid_t clock = CLOCKS[order.clock];
    const struct timespec *deadline = &DEADLINES[order.deadline];
    switch (order.call) {
    case LOCK:
        return acquire(lock);
    case TRYLOCK:
        return try_acquire(lock);
    case TIMEDLOCK:
        return acquire_by(lock, clock, deadline);
    case RDLOCK:
        return pthread_rwlock_rdlock(&lock->rwlock);
    case TRYRDLOCK:
        return pthread_rwlock_tryrdlock(&lock->rwlock);
    case TIMEDRDLOCK:
        return read_by(lock, clock, deadline);
    case UNLOCK:
        return release(lock);
    case WAIT:
        return wait_by(&cond, &lock->mutex, clock, deadline);
    default: {
        int result = destroy(lock);
        if (result == 0) {
            init_lock(lock, lock->kind);
        }
        return result;
    }
    }
}

static int work(void *argument) {
    struct worker *worker = argument;
    while (sem_wait(&worker->go) == 0) {
        worker->in_call = true;
        worker->result = CALL(carry_out(worker->order));
        worker->in_call = false;
        sem_post(&worker->finished);
    }
    return errno;
}

static bool would_block(struct order order, int me) {
    const struct object *object = order.object;
    bool relock_returns = object->lock.kind & (OWNED | RWLOCKS);
    if (order.call != LOCK && order.call != RDLOCK) {
        return false;
    }
    return object->locks[!me] > 0 || (object->locks[me] > 0 && !relock_returns) ||
           (order.call == LOCK && object->reads[0] + object->reads[1] > 0);
}

static bool is_defined(struct order order, int me) {
    const struct object *object = order.object;
    enum kind kind = object->lock.kind;
    bool i_hold = object->locks[me] + object->reads[me] > 0;
    bool other_holds = object->locks[!me] + object->reads[!me] > 0;
    if (would_block(order, me) && (i_hold || workers[!me].blocked || kind == SPIN)) {
        return false; /* a deadlock, or a wait that cannot be seen */
    }
    switch (order.call) {
    case TIMEDLOCK:
        return kind != SPIN && object->reads[me] == 0;
    case RDLOCK:
    case TRYRDLOCK:
    case TIMEDRDLOCK:
        return kind == RWLOCK || (kind == WRITER_FIRST_RWLOCK && object->reads[me] == 0);
    case UNLOCK:
        return i_hold || kind & OWNED;
    case WAIT:
        /* It releases the mutex, which a blocked worker might or might not get. */
        return kind & MUTEXES && !workers[!me].blocked &&
               (object->locks[me] == 1 || (!i_hold && kind & OWNED));
    case RENEW:
        return kind & MUTEXES || (!i_hold && !other_holds);
    default:
        return true;
    }
}

static void collect(int me) {
    struct worker *worker = &workers[me];
    struct order order = worker->order;
    struct object *object = order.object;
    CHECK(sem_wait(&worker->finished) == 0);
    printf("thread %d, %s: %s (clock %d, deadline %d)%s = %d\n", me,
           KIND_NAMES[__builtin_ctz(object->lock.kind)], CALL_NAMES[order.call], order.clock,
           order.deadline, worker->blocked ? " after blocking" : "", worker->result);
    worker->blocked = false;
    if (worker->result != 0) {
        return;
    }
    if (order.call <= TIMEDLOCK) {
        object->locks[me]++;
    } else if (order.call <= TIMEDRDLOCK) {
        object->reads[me]++;
    } else if (order.call == UNLOCK) {
        --*(object->reads[me] > 0 ? &object->reads[me] : &object->locks[me]);
    }
}

static struct order draw_order(unsigned *seed) {
    struct order order;
    order.object = &objects[rand_r(seed) % COUNT(objects)];
    order.call = rand_r(seed) % 3 == 0 ? UNLOCK : rand_r(seed) % CALLS;
    order.clock = rand_r(seed) % COUNT(CLOCKS);
    order.deadline = rand_r(seed) % COUNT(DEADLINES);
    return order;
}

CASE_IN(BY_NAME, print_trace) {
    unsigned seed = atoi(getenv("SEED"));
    int threads = atoi(getenv("THREADS"));
    for (int i = 0; i < COUNT(objects); i++) {
        init_lock(&objects[i].lock, KINDS[i]);
    }
    for (int i = 0; i < threads; i++) {
        CHECK(sem_init(&workers[i].go, 0, 0) == 0 && sem_init(&workers[i].finished, 0, 0) == 0);
        start(&workers[i].task, work, &workers[i]);
    }
    for (int calls = atoi(getenv("CALLS")); calls > 0;) {
        int me = rand_r(&seed) % threads;
        struct worker *worker = &workers[me];
        struct order order = draw_order(&seed);
        if (worker->blocked || !is_defined(order, me)) {
            continue;
        }
        calls--;
        worker->order = order;
        worker->blocked = would_block(order, me);
        sem_post(&worker->go);
        if (worker->blocked) {
            AWAIT(worker->in_call && is_asleep(worker->task.tid));
            continue;
        }
        collect(me);
        if (workers[!me].blocked && !would_block(workers[!me].order, !me)) {
            collect(!me);
        }
    }
}
