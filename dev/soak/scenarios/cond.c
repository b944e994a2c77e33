/* No lost signal. Each token comes with one signal, and the consumers need every token, so they
 * hang if a bystander's time-out or cancellation swallows one. */
#include "../soak.h"

static struct lock lock;
static rlock_cond_t cond;
static void *const the_cond = &cond;
static bool is_shared;
static bool is_monotonic;
static bool with_cancellation;
static int threads;

/* Chosen afresh for each burst. */
static int consumers;
static int tokens_each;
static bool by_broadcast;
static int tokens;
static int wakes;
static atomic_int signals;

static void notify(void) {
    signals++;
    OK(by_broadcast ? TWIN(cond_broadcast, the_cond) : TWIN(cond_signal, the_cond));
}

static bool await(struct wait wait) {
    /* The timed call reads the cond's own clock. */
    if (is_monotonic && (wait.how == TIMED || wait.how == CLOCKED)) {
        wait.how = wait.clock == CLOCK_MONOTONIC ? TIMED : CLOCKED;
    }
    bool woken = cond_wait_by(&cond, &lock, wait);
    wakes += woken;
    lock_update(&lock);
    return woken;
}

static void produce(void) {
    bool under_lock = one_in(2);
    dawdle();
    lock_hold(&lock);
    tokens++;
    if (under_lock) {
        notify();
    }
    lock_release(&lock);
    if (!under_lock) {
        notify();
    }
}

static void consume(void) {
    lock_hold(&lock);
    while (tokens == 0) {
        await(one_in(4) ? timed_wait() : (struct wait){.how = BLOCK});
    }
    tokens--;
    lock_release(&lock);
}

/* Passes on a signal only if the wait says that it took one. */
static void stand_by(struct wait wait) {
    if (await(wait)) {
        notify();
    }
}

static void clean_up(void *unused) {
    (void)unused;
    slot->inside = NULL;
    lock_update(&lock);
    lock_release(&lock);
    count(CANCELS);
}

static void wait_until_cancelled(void *unused) {
    lock_hold(&lock);
    pthread_cleanup_push(clean_up, unused);
    for (;;) {
        stand_by(one_in(4) ? timed_wait() : (struct wait){.how = BLOCK});
    }
    pthread_cleanup_pop(0);
}

static void burst(int index) {
    if (index == 0) {
        for (int i = 0; i < consumers * tokens_each; i++) {
            produce();
        }
    } else if (index <= consumers) {
        dawdle();
        for (int i = 0; i < tokens_each; i++) {
            consume();
        }
    } else if (with_cancellation) {
        pthread_t victim = start_thread(wait_until_cancelled, NULL);
        sleep_for(below(300000));
        OK(pthread_cancel(victim));
        CHECK(join_thread(victim) == PTHREAD_CANCELED);
    } else {
        lock_hold(&lock);
        stand_by(timed_wait());
        lock_release(&lock);
    }
}

static void prepare(void) {
    consumers = 1 + below(threads - 2);
    tokens_each = 1 + below(2);
    by_broadcast = one_in(6);
    wakes = 0;
    signals = 0;
}

static void verify(void) {
    EQUAL(tokens, 0);
    /* rlock's own waits never end without cause. */
    CHECK(is_shared || by_broadcast || wakes <= signals);
    lock_verify(&lock);
}

void soak_cond(void) {
    lock_init(&lock, below(ROBUST_MUTEX + 1));
    lock_watch(&lock);
    WATCH(cond);
    is_shared = one_in(10);
    if (is_shared || one_in(2)) {
        rlock_condattr_t attributes;
        OK(rlock_condattr_init(&attributes));
        OK(rlock_condattr_setpshared(&attributes, is_shared));
        is_monotonic = one_in(2);
        OK(rlock_condattr_setclock(&attributes, is_monotonic ? CLOCK_MONOTONIC : CLOCK_REALTIME));
        OK(TWIN(cond_init, the_cond, (void *)&attributes));
    }
    threads = 1 + team_size();
    run_team((struct work){threads, burst, prepare, verify, 0});
    OK(TWIN(cond_destroy, the_cond));
    lock_destroy(&lock);
}

void soak_cancel(void) {
    with_cancellation = true;
    soak_cond();
}
