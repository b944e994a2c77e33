/* C11's calls, alone and on the same objects as pthread's. */
#include "clocks.h"
#include "tasks.h"

#include <threads.h>

static mtx_t mutex;
static cnd_t cond;
#define AS_PTHREADS_MUTEX ((pthread_mutex_t *)&mutex)
#define AS_PTHREADS_COND ((pthread_cond_t *)&cond)

static int be_refused(void *is_recursive) {
    EXPECT(thrd_busy, mtx_trylock(&mutex));
    EXPECT(thrd_timedout, mtx_timedlock(&mutex, &LONG_AGO));
    EXPECT(thrd_error, mtx_timedlock(&mutex, &(struct timespec){.tv_nsec = -1}));
    if (is_recursive != NULL) {
        EXPECT(thrd_error, mtx_unlock(&mutex));
        EXPECT(thrd_error, cnd_wait(&cond, &mutex));
    }
    return 0;
}

CASE_IN(GLIBC | PRELOAD | REBUILT, results_are_c11s) {
    OK(cnd_init(&cond));
    for (int type = 0; type <= (mtx_timed | mtx_recursive); type++) {
        bool is_recursive = type & mtx_recursive;
        OK(mtx_init(&mutex, type));
        OK(mtx_timedlock(&mutex, &LONG_AGO));
        EXPECT(thrd_timedout, cnd_timedwait(&cond, &mutex, &LONG_AGO));
        EXPECT(thrd_error, cnd_timedwait(&cond, &mutex, &(struct timespec){.tv_nsec = SECOND}));
        EXPECT(is_recursive ? thrd_success : thrd_busy, mtx_trylock(&mutex));
        OK(in_another_thread(be_refused, is_recursive ? &mutex : NULL));
        OK(mtx_unlock(&mutex));
        if (is_recursive) {
            OK(mtx_unlock(&mutex));
        }
        mtx_destroy(&mutex);
    }
    cnd_destroy(&cond);
}

CASE_IN(PRELOAD | REBUILT, null_is_an_error) {
    void *volatile null = NULL;
    int results[] = {
        mtx_init(null, mtx_plain), mtx_lock(null),         mtx_trylock(null),
        mtx_timedlock(null, null), mtx_unlock(null),       cnd_init(null),
        cnd_signal(null),          cnd_broadcast(null),    cnd_wait(null, &mutex),
        cnd_wait(&cond, null),     cnd_timedwait(&cond, &mutex, null),
    };
    for (int i = 0; i < COUNT(results); i++) {
        EXPECT(thrd_error, results[i]);
    }
    /* A rebuilt program is linked with rlock only if it makes one of pthread's calls. */
    OK(pthread_mutex_destroy(AS_PTHREADS_MUTEX));
}

enum { PLAYERS = 4, TURNS = 400 };
static atomic_int seats, runs;
static int turn;
static once_flag once = ONCE_FLAG_INIT;

static void set_up(void) {
    runs++;
    usleep(5000);
    OK(mtx_init(&mutex, mtx_plain));
    OK(pthread_cond_init(AS_PTHREADS_COND, NULL));
}

static int take_turns(void *unused) {
    (void)unused;
    int seat = seats++;
    seat % 2 ? call_once(&once, set_up) : (void)pthread_once((pthread_once_t *)&once, set_up);
    for (int i = seat; i < seat + TURNS; i++) {
        OK(i & 1 ? mtx_lock(&mutex) : pthread_mutex_lock(AS_PTHREADS_MUTEX));
        while (turn % PLAYERS != seat) {
            OK(i & 2 ? cnd_wait(&cond, &mutex)
                     : pthread_cond_wait(AS_PTHREADS_COND, AS_PTHREADS_MUTEX));
        }
        turn++;
        OK(i & 4 ? cnd_broadcast(&cond) : pthread_cond_broadcast(AS_PTHREADS_COND));
        OK(i & 8 ? mtx_unlock(&mutex) : pthread_mutex_unlock(AS_PTHREADS_MUTEX));
    }
    return 0;
}

CASE_IN(GLIBC | PRELOAD | REBUILT | REBUILT_AND_PRELOAD, calls_mix_with_pthreads_on_one_object) {
    in_threads(PLAYERS, take_turns, NULL);
    CHECK(turn == PLAYERS * TURNS && runs == 1);
}

static void release_held(void *unused) {
    (void)unused;
    OK(mtx_unlock(&mutex));
    runs++;
}

static int wait_once(void *unused) {
    OK(mtx_lock(&mutex));
    pthread_cleanup_push(release_held, unused);
    OK(cnd_wait(&cond, &mutex));
    pthread_cleanup_pop(1);
    return 0;
}

CASE_IN(GLIBC | PRELOAD | REBUILT, cancelled_waiter_holds_the_mutex_and_the_next_is_signalled) {
    struct task waiters[2];
    OK(mtx_init(&mutex, mtx_recursive));
    OK(cnd_init(&cond));
    start_all_blocked(waiters, 2, wait_once, NULL);
    CHECK(pthread_cancel(waiters[0].thread) == 0);
    EXPECT(ECANCELED, join(&waiters[0]));
    OK(cnd_signal(&cond));
    OK(join(&waiters[1]));
    CHECK(runs == 2);
}
