/* A program linked with rlock shares objects with a library that was not rebuilt, under preload. */
#include "gate.h"

#include <dlfcn.h>

static void *find(const char *name) {
    void *library = dlopen(getenv("PLAIN_LIBRARY"), RTLD_NOW);
    CHECK(library != NULL);
    void *function = dlsym(library, name);
    CHECK(function != NULL);
    return function;
}

typedef int (*unary)(void *);
typedef int (*binary)(void *, void *);

static struct lock lock;
static unary library_lock;
static unary library_unlock;
static atomic_uint next_seed;

enum { THREADS = 6, ROUNDS = 30000 };

/* In parentheses the name is the exported function, not the header's inline path. */

static int acquire_by_route(int route) {
    return route == 0                          ? library_lock(&lock.mutex)
           : route == 1 && lock.kind & MUTEXES ? (pthread_mutex_lock)(&lock.mutex)
                                               : acquire(&lock);
}

static int release_by_route(int route) {
    return route == 0                          ? library_unlock(&lock.mutex)
           : route == 1 && lock.kind & MUTEXES ? (pthread_mutex_unlock)(&lock.mutex)
                                               : release(&lock);
}

static int count_by_every_route(void *unused) {
    (void)unused;
    unsigned seed = next_seed++;
    for (int i = 0; i < ROUNDS; i++) {
        OK(acquire_by_route(rand_r(&seed) % 3));
        increment_slowly(&lock.guarded);
        if (lock.kind & SLEEPING && rand_r(&seed) % 1024 == 0) {
            usleep(1);
        }
        OK(release_by_route(rand_r(&seed) % 3));
    }
    return 0;
}

static void check_routes(int kinds, const char *lock_name, const char *unlock_name) {
    library_lock = find(lock_name);
    library_unlock = find(unlock_name);
    FOR_EACH(&lock, kinds) {
        OK(library_lock(&lock.mutex));
        EXPECT(EBUSY, in_another_thread(try_visit, &lock));
        OK(release(&lock));
        in_threads(THREADS, count_by_every_route, NULL);
        CHECK(lock.guarded == THREADS * ROUNDS);
        OK(destroy(&lock));
    }
}

CASE_IN(MIXED, inline_exported_and_preloaded_calls_share_one_mutex) {
    check_routes(MUTEXES, "plain_mutex_lock", "plain_mutex_unlock");
}

CASE_IN(MIXED, rwlock_is_shared) {
    check_routes(RWLOCKS, "plain_rwlock_wrlock", "plain_rwlock_unlock");
    OK(((unary)find("plain_rwlock_rdlock"))(&lock.rwlock));
    EXPECT(EBUSY, try_visit(&lock));
    OK(release(&lock));
    OK(acquire(&lock));
    EXPECT(EDEADLK, library_lock(&lock.rwlock));
}

CASE_IN(MIXED, spin_lock_is_shared) {
    init_lock(&lock, SPIN);
    OK(((unary)find("plain_spin_trylock"))(&lock.mutex));
    check_routes(SPIN, "plain_spin_lock", "plain_spin_unlock");
}

static int release_in_library(void *mutex) {
    return ((unary)find("plain_mutex_unlock"))(mutex);
}

CASE_IN(MIXED, both_sides_agree_on_the_type_and_the_owner) {
    lock.kind = RECURSIVE;
    OK(((unary)find("plain_recursive_mutex_init"))(&lock.mutex));
    OK(acquire(&lock));
    OK(((unary)find("plain_mutex_lock"))(&lock.mutex));
    EXPECT(EPERM, in_another_thread(release_in_library, &lock.mutex));
    OK(release(&lock));
    OK(release_in_library(&lock.mutex));
    EXPECT(EPERM, release(&lock));

    pthread_mutexattr_t attr;
    OK(pthread_mutexattr_init(&attr));
    OK(pthread_mutexattr_settype(&attr, PTHREAD_MUTEX_ERRORCHECK));
    OK(((binary)find("plain_mutex_init"))(&lock.mutex, &attr));
    OK(acquire(&lock));
    EXPECT(EDEADLK, acquire(&lock));
}

static struct gate gate;

static int pass_gate_in_library(void *unused) {
    (void)unused;
    binary wait = find("plain_cond_wait");
    OK(acquire(&gate.lock));
    gate.arrived++;
    OK(wait(&gate.cond, &gate.lock.mutex));
    return release(&gate.lock);
}

CASE_IN(MIXED, each_side_wakes_the_others_cond_waiter) {
    struct task waiter;
    FOR_EACH(&gate.lock, MUTEXES) {
        start_waiter(&waiter, pass_gate_in_library, &gate);
        await_asleep(&waiter);
        OK(pthread_cond_signal(&gate.cond));
        OK(join(&waiter));

        start_blocked(&waiter, pass_gate, &gate);
        OK(((unary)find("plain_cond_signal"))(&gate.cond));
        OK(join(&waiter));
        OK(destroy(&gate.lock));
    }
}

CASE_IN(MIXED, barrier_is_shared) {
    pthread_barrier_t barrier;
    struct task waiter;
    OK(pthread_barrier_init(&barrier, NULL, 2));
    for (int round = 0; round < 3; round++) {
        start_blocked(&waiter, find("plain_barrier_wait"), &barrier);
        int mine = pthread_barrier_wait(&barrier);
        EXPECT(PTHREAD_BARRIER_SERIAL_THREAD, mine + join(&waiter));
    }
}

static int runs;

static void count_run(void) {
    runs++;
}

CASE_IN(MIXED, once_is_shared) {
    static pthread_once_t first = PTHREAD_ONCE_INIT;
    static pthread_once_t second = PTHREAD_ONCE_INIT;
    int (*library_once)(void *, void (*)(void)) = find("plain_once");
    OK(pthread_once(&first, count_run));
    OK(library_once(&first, count_run));
    OK(library_once(&second, count_run));
    OK(pthread_once(&second, count_run));
    EXPECT(2, runs);
}
