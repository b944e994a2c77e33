/* Calls on locks that are destroyed or free, and correct programs that look like them. */
#include "common.h"

#include <threads.h>

enum { WAITERS = 3 };

static pthread_mutex_t state = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
static pthread_rwlock_t table = PTHREAD_RWLOCK_INITIALIZER;
static atomic_int waiting, is_done;

/* An argument makes the three objects process-shared, and so libc's. It may name a kind of mutex. */
static void share(const char *kind) {
    pthread_mutexattr_t mutex;
    pthread_condattr_t cond;
    pthread_rwlockattr_t rwlock;
    pthread_mutexattr_init(&mutex);
    pthread_condattr_init(&cond);
    pthread_rwlockattr_init(&rwlock);
    pthread_mutexattr_setpshared(&mutex, PTHREAD_PROCESS_SHARED);
    pthread_condattr_setpshared(&cond, PTHREAD_PROCESS_SHARED);
    pthread_rwlockattr_setpshared(&rwlock, PTHREAD_PROCESS_SHARED);
    pthread_mutexattr_setrobust(&mutex, strcmp(kind, "robust") == 0);
    EXPECT(pthread_mutex_init(&state, &mutex) == 0 && pthread_cond_init(&changed, &cond) == 0);
    EXPECT(pthread_rwlock_init(&table, &rwlock) == 0);
}

static void visit(void) {
    EXPECT(pthread_mutex_lock(&state) == 0);
    EXPECT(pthread_mutex_unlock(&state) == 0);
}

static void lock_destroyed(void) {
    visit();
    EXPECT(pthread_mutex_destroy(&state) == 0);
    EXPECT(pthread_mutex_lock(&state) == EINVAL); /* @lock_destroyed */
}

static void unlock_destroyed(void) {
    EXPECT(pthread_mutex_destroy(&state) == 0);
    EXPECT(pthread_mutex_unlock(&state) == EINVAL); /* @unlock_destroyed */
}

static void reuse_destroyed(void) {
    EXPECT(pthread_mutex_destroy(&state) == 0);
    EXPECT(pthread_mutex_init(&state, NULL) == 0);
    visit();
    EXPECT(pthread_mutex_destroy(&state) == 0);
    memset(&state, 0, sizeof state);
    visit();
    EXPECT(pthread_mutex_destroy(&state) == 0);
}

static void use_table(void) {
    EXPECT(pthread_rwlock_wrlock(&table) == 0 && pthread_rwlock_unlock(&table) == 0);
    EXPECT(pthread_rwlock_rdlock(&table) == 0);
    if (fork() == 0) {
        _exit(pthread_rwlock_unlock(&table));
    }
    wait(NULL);
    EXPECT(pthread_rwlock_unlock(&table) == 0);
}

static void unlock_free(void) {
    use_table();
    pthread_rwlock_unlock(&table); /* @unlock_free */
    NO_TAIL_CALL;
}

static void unlock_free_mutex(void) {
    visit();
    pthread_mutex_unlock(&state); /* @unlock_free_mutex */
    NO_TAIL_CALL;
}

static void wait_without_mutex(void) {
    pthread_cond_timedwait(&changed, &state, &(struct timespec){0, 0}); /* @wait_without_mutex */
    pthread_mutex_unlock(&state);
}

static void lock_destroyed_mtx(void) {
    mtx_destroy((mtx_t *)&state);
    EXPECT(mtx_lock((mtx_t *)&state) == thrd_error); /* @lock_destroyed_mtx */
}

static void destroy_read(void) {
    pthread_rwlock_rdlock(&table);
    pthread_rwlock_destroy(&table);
}

static void destroy_written(void) {
    pthread_rwlock_wrlock(&table);
    pthread_rwlock_destroy(&table);
}

static void destroy_locked(void) {
    pthread_mutex_lock(&state);
    pthread_mutex_destroy(&state);
}

static void *lock_and_end(void *unused) {
    pthread_mutex_lock(&state);
    return unused;
}

static void destroy_orphan(void) {
    join(start(lock_and_end, NULL));
    EXPECT(pthread_mutex_destroy(&state) == 0);
}

static void *wait_until_done(void *unused) {
    pthread_mutex_lock(&state);
    for (waiting++; !is_done;) {
        pthread_cond_wait(&changed, &state);
    }
    pthread_mutex_unlock(&state);
    return unused;
}

/* Returns with the mutex held, once that many threads wait. */
static void start_waiters(int count) {
    for (int i = 0; i < count; i++) {
        pthread_detach(start(wait_until_done, NULL));
    }
    await(&waiting, count);
    await_others_asleep();
    pthread_mutex_lock(&state);
}

static void *destroy(void *unused) {
    pthread_cond_destroy(&changed); /* @destroy_awaited */
    NO_TAIL_CALL;
    return unused;
}

/* The destroy blocks, and the program ends without it. */
static void destroy_awaited(void) {
    start_waiters(1);
    pthread_mutex_unlock(&state);
    start(destroy, NULL);
    await_others_asleep();
}

static void *destroy_cnd(void *unused) {
    cnd_destroy((cnd_t *)&changed); /* @destroy_awaited_cnd */
    NO_TAIL_CALL;
    return unused;
}

static void destroy_awaited_cnd(void) {
    start_waiters(1);
    pthread_mutex_unlock(&state);
    start(destroy_cnd, NULL);
    await_others_asleep();
}

static void destroy_for_ever(void) {
    start_waiters(1);
    pthread_mutex_unlock(&state);
    destroy(NULL);
}

static void destroy_after_broadcast(void) {
    start_waiters(WAITERS);
    is_done = 1;
    pthread_cond_broadcast(&changed);
    destroy(NULL);
    pthread_mutex_unlock(&state);
}

static void destroy_after_signals(void) {
    start_waiters(WAITERS);
    is_done = 1;
    for (int i = 0; i < WAITERS; i++) {
        pthread_cond_signal(&changed);
    }
    destroy(NULL);
    pthread_mutex_unlock(&state);
}

/* The child has no waiters, and the parent exits with its own still there. */
static void destroy_after_fork(void) {
    start_waiters(WAITERS);
    pthread_mutex_unlock(&state);
    if (fork() == 0) {
        destroy(NULL);
        _exit(0);
    }
    wait(NULL);
}

int main(int argc, char **argv) {
    const struct scenario scenarios[] = {
        SCENARIO(lock_destroyed),
        SCENARIO(unlock_destroyed),
        SCENARIO(reuse_destroyed),
        SCENARIO(use_table),
        SCENARIO(unlock_free),
        SCENARIO(destroy_awaited),
        SCENARIO(destroy_for_ever),
        SCENARIO(destroy_after_broadcast),
        SCENARIO(destroy_after_signals),
        SCENARIO(destroy_after_fork),
        SCENARIO(unlock_free_mutex),
        SCENARIO(wait_without_mutex),
        SCENARIO(lock_destroyed_mtx),
        SCENARIO(destroy_awaited_cnd),
        SCENARIO(destroy_read),
        SCENARIO(destroy_written),
        SCENARIO(destroy_locked),
        SCENARIO(destroy_orphan),
    };
    if (argc > 2) {
        share(argv[2]);
    }
    return run_scenario(scenarios, COUNT(scenarios), argv);
}
