/* The last user of an object may free it while others are still inside their calls. A late access
 * ends the case with SIGSEGV. */
#include "gate.h"
#include "stepping.h"

/* As munmap, but nothing else can be mapped at the address. */
static void revoke_page(void *page) {
    CHECK(mprotect(page, 1, PROT_NONE) == 0);
}

static void pause_briefly(void) {
    usleep(50);
}

/* Pauses after each instruction, but only for the first 500: they may be a spin loop. */
static void begin_slow_motion(void) {
    begin_stepping(500, pause_briefly);
}

static atomic_int users;
static atomic_int pollers_started;

static int leave(struct lock *lock) {
    bool last = --users == 0;
    OK(release(lock));
    if (last) {
        OK(destroy(lock));
        revoke_page(lock);
        end_stepping();
    }
    return 0;
}

static int sleep_and_leave(void *lock) {
    OK(acquire(lock));
    return leave(lock);
}

static int read_and_leave(void *lock) {
    OK(pthread_rwlock_rdlock(&((struct lock *)lock)->rwlock));
    return leave(lock);
}

static int poll_and_leave(void *lock) {
    pollers_started++;
    while (try_acquire(lock) != 0) {
        usleep(10);
    }
    return leave(lock);
}

enum { SLEEPER = 1, POLLER = 2, TIMED_OUT_WAITER = 4, SLEEPING_READER = 8, HELD_TO_READ = 16 };

static void check_unlock(enum kind kind, int scene) {
    struct lock *lock = map(sizeof *lock, MAP_PRIVATE);
    struct task tasks[3];
    int count = 0;
    init_lock(lock, kind);
    OK(scene & HELD_TO_READ ? pthread_rwlock_rdlock(&lock->rwlock) : acquire(lock));
    if (scene & TIMED_OUT_WAITER) {
        EXPECT(ETIMEDOUT, in_another_thread(visit_within_a_millisecond, lock));
    }
    if (scene & SLEEPER) {
        start_blocked(&tasks[count++], sleep_and_leave, lock);
    }
    if (scene & SLEEPING_READER) {
        start_blocked(&tasks[count++], read_and_leave, lock);
    }
    if (scene & POLLER) {
        pollers_started = 0;
        start(&tasks[count++], poll_and_leave, lock);
        AWAIT(pollers_started == 1);
    }
    users = count;
    begin_slow_motion();
    int result = release(lock);
    end_stepping();
    OK(result);
    join_all(tasks, count);
}

static void check_kinds(int kinds, int scene) {
    struct lock model;
    FOR_EACH(&model, kinds) {
        check_unlock(model.kind, scene | POLLER);
        if (model.kind & SLEEPING) {
            check_unlock(model.kind, scene | SLEEPER);
            check_unlock(model.kind, scene | SLEEPER | POLLER);
            check_unlock(model.kind, scene | TIMED_OUT_WAITER | POLLER);
        }
    }
}

CASE(lock_can_be_unmapped_while_its_last_holder_is_in_unlock) {
    check_kinds(EVERY_KIND & ~RWLOCKS, 0);
}

CASE(rwlock_can_be_unmapped_while_a_writer_is_in_unlock) {
    check_kinds(RWLOCKS, 0);
    check_kinds(RWLOCKS, SLEEPING_READER);
}

CASE(rwlock_can_be_unmapped_while_a_reader_is_in_unlock) {
    check_kinds(RWLOCKS, HELD_TO_READ);
}

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static bool cond_is_gone;
static atomic_int arrived;
static int64_t timeout;

static int wait_until_gone(void *cond) {
    OK(pthread_mutex_lock(&mutex));
    arrived++;
    while (!cond_is_gone) {
        struct timespec deadline = after(CLOCK_REALTIME, timeout);
        int result = timeout == 0 ? pthread_cond_wait(cond, &mutex)
                                   : pthread_cond_timedwait(cond, &mutex, &deadline);
        CHECK(result == 0 || result == ETIMEDOUT);
    }
    return pthread_mutex_unlock(&mutex);
}

static void check_broadcast(bool destroy_under_mutex) {
    struct task waiters[4];
    pthread_cond_t *cond = map(sizeof *cond, MAP_PRIVATE);
    OK(pthread_cond_init(cond, NULL));
    cond_is_gone = false;
    arrived = 0;
    start_all(waiters, COUNT(waiters), wait_until_gone, cond);
    AWAIT(arrived == COUNT(waiters));
    OK(pthread_mutex_lock(&mutex));
    cond_is_gone = true;
    OK(pthread_cond_broadcast(cond));
    if (!destroy_under_mutex) {
        OK(pthread_mutex_unlock(&mutex));
    }
    OK(pthread_cond_destroy(cond));
    revoke_page(cond);
    if (destroy_under_mutex) {
        OK(pthread_mutex_unlock(&mutex));
    }
    join_all(waiters, COUNT(waiters));
}

CASE(cond_can_be_unmapped_straight_after_a_broadcast) {
    for (int round = 0; round < 60; round++) {
        check_broadcast(round % 2);
    }
}

CASE(cond_can_be_unmapped_after_a_broadcast_that_races_with_time_outs) {
    for (int round = 0; round < 200; round++) {
        timeout = (1 + round % 50) * MICROSECOND;
        check_broadcast(round % 2);
    }
}

static int cross(void *barrier) {
    return pthread_barrier_wait(barrier) > 0;
}

static int cross_and_unmap(void *barrier) {
    OK(cross(barrier));
    OK(pthread_barrier_destroy(barrier));
    revoke_page(barrier);
    end_stepping();
    return 0;
}

CASE(barrier_can_be_unmapped_by_any_thread_that_has_crossed) {
    for (int round = 0; round < 20; round++) {
        struct task waiters[3];
        bool last_to_arrive_unmaps = round % 2;
        pthread_barrier_t *barrier = map(sizeof *barrier, MAP_PRIVATE);
        OK(pthread_barrier_init(barrier, NULL, COUNT(waiters) + 1));
        start_all_blocked(waiters, 2, cross, barrier);
        start_blocked(&waiters[2], last_to_arrive_unmaps ? cross : cross_and_unmap, barrier);
        if (round == 0) {
            begin_slow_motion();
        }
        OK(last_to_arrive_unmaps ? cross_and_unmap(barrier) : cross(barrier));
        end_stepping();
        join_all(waiters, COUNT(waiters));
    }
}
