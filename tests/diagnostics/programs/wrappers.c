/* One function holds a lock while the main thread waits for it, through wrappers of several kinds. */
#include "common.h"

#define APART __attribute__((noinline, noclone))
#define INLINED __attribute__((always_inline)) inline

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static atomic_int holds, arrivals, visits, has_ended;

static APART void keep_waiting(void) {
    await(&arrivals, ++holds);
    keep_others_waiting(20);
}

static APART void begin(void) {
    pthread_mutex_lock(&lock);
    NO_TAIL_CALL;
}

static APART void end(void) {
    pthread_mutex_unlock(&lock);
    NO_TAIL_CALL;
}

static APART void open_table(void) {
    begin();
    NO_TAIL_CALL;
}

static APART void close_table(void) {
    end();
    NO_TAIL_CALL;
}

static INLINED void begin_inline(void) {
    pthread_mutex_lock(&lock);
}

static INLINED void end_inline(void) {
    pthread_mutex_unlock(&lock);
}

/* Its name is that of a wrapper, but it is none. */
static APART void notify(void) {
    pthread_mutex_lock(&lock);
    keep_waiting();
    pthread_mutex_unlock(&lock);
    NO_TAIL_CALL;
}

static APART void behind_wrapper(void) {
    begin();
    keep_waiting();
    end();
    NO_TAIL_CALL;
}

static APART void behind_two_wrappers(void) {
    open_table();
    keep_waiting();
    close_table();
    NO_TAIL_CALL;
}

static APART void behind_inline_wrapper(void) {
    begin_inline();
    keep_waiting();
    end_inline();
    NO_TAIL_CALL;
}

static APART void unlocks_itself(void) {
    begin();
    keep_waiting();
    pthread_mutex_unlock(&lock);
    NO_TAIL_CALL;
}

static APART void ends_in_tail_call(void) {
    pthread_mutex_lock(&lock);
    keep_waiting();
    pthread_mutex_unlock(&lock);
}

/* Only the second hold shows that begin_inline is a wrapper. */
static APART void inline_then_tail_call(void) {
    begin_inline();
    keep_waiting();
    sleep_ms(500); /* so that the report has this hold first */
    end_inline();
}

static void both_inline(void) {
    inline_then_tail_call();
    await(&visits, 1);
    behind_inline_wrapper();
}

static const struct scenario holders[] = {
    SCENARIO(notify),
    SCENARIO(behind_wrapper),
    SCENARIO(behind_two_wrappers),
    SCENARIO(behind_inline_wrapper),
    SCENARIO(unlocks_itself),
    SCENARIO(ends_in_tail_call),
    {"inline_then_tail_call", both_inline},
};

static void *worker(void *argv) {
    EXPECT(run_scenario(holders, COUNT(holders), argv) == 0);
    has_ended = 1;
    return NULL;
}

/* With a second word, the holder's call is not the lock's first use. */
int main(int argc, char **argv) {
    if (argc > 2) {
        pthread_mutex_init(&lock, NULL);
    }
    pthread_t thread = start(worker, argv);
    for (; !has_ended; sleep_ms(1)) {
        if (visits < holds) {
            arrivals++;
            begin();
            end();
            visits++;
        }
    }
    join(thread);
}
