/* C11's mutex, condition variable and call_once, which glibc builds on its own internal locks. */
#include <assert.h>
#include <stdio.h>
#include <threads.h>

enum { THREADS = 4, TURNS = 500 };

static once_flag once = ONCE_FLAG_INIT;
static mtx_t mutex;
static cnd_t changed;
static int turn;

static void set_up(void) {
    assert(mtx_init(&mutex, mtx_timed | mtx_recursive) == thrd_success);
    assert(cnd_init(&changed) == thrd_success);
}

static int take_turns(void *argument) {
    int place = *(int *)argument;
    call_once(&once, set_up);
    for (int i = 0; i < TURNS; i++) {
        assert(mtx_lock(&mutex) == thrd_success);
        while (turn % THREADS != place) {
            assert(cnd_wait(&changed, &mutex) == thrd_success);
        }
        assert(mtx_trylock(&mutex) == thrd_success);
        turn++;
        assert(mtx_unlock(&mutex) == thrd_success);
        assert(cnd_broadcast(&changed) == thrd_success);
        assert(mtx_unlock(&mutex) == thrd_success);
    }
    return 0;
}

static int fail_to_lock(void *past) {
    assert(mtx_trylock(&mutex) == thrd_busy);
    assert(mtx_timedlock(&mutex, past) == thrd_timedout);
    return 0;
}

int main(void) {
    thrd_t threads[THREADS];
    int places[THREADS];
    for (int i = 0; i < THREADS; i++) {
        places[i] = i;
        assert(thrd_create(&threads[i], take_turns, &places[i]) == thrd_success);
    }
    for (int i = 0; i < THREADS; i++) {
        assert(thrd_join(threads[i], NULL) == thrd_success);
    }
    assert(turn == THREADS * TURNS);

    struct timespec past = {.tv_sec = 1};
    assert(mtx_lock(&mutex) == thrd_success);
    assert(cnd_timedwait(&changed, &mutex, &past) == thrd_timedout);
    assert(thrd_create(&threads[0], fail_to_lock, &past) == thrd_success);
    assert(thrd_join(threads[0], NULL) == thrd_success);
    assert(mtx_unlock(&mutex) == thrd_success);
    cnd_destroy(&changed);
    mtx_destroy(&mutex);
    puts("ok");
    return 0;
}
