/* Code that reaches past rlock: glibc's own functions, and the libc of a dlmopen namespace. */
#include "locks.h"

#include <dlfcn.h>

static struct lock lock;

static void *find_in(void *library, const char *name) {
    if (!library) {
        skip("this libc cannot be opened so");
    }
    void *function = dlsym(library, name);
    CHECK(function != NULL);
    return function;
}

typedef int mutex_call(void *);

/* The name comes without its "pthread", so that the renamed build leaves it alone. */
static void *glibcs_function(const char *rest) {
    char name[64];
    snprintf(name, sizeof name, "pthread%s", rest);
    return find_in(dlopen("libc.so.6", RTLD_NOW | RTLD_NOLOAD), name);
}

static mutex_call *glibcs(const char *rest) {
    return (mutex_call *)glibcs_function(rest);
}

static int trylock_in_glibc(void *unused) {
    (void)unused;
    return glibcs("_mutex_trylock")(&lock.mutex);
}

static int lock_in_glibc(void *unused) {
    (void)unused;
    return glibcs("_mutex_lock")(&lock.mutex);
}

CASE(glibcs_own_trylock_agrees_on_who_holds_a_mutex) {
    struct task waiters[3];
    init_lock(&lock, DEFAULT);
    for (int round = 0; round < 2; round++) {
        OK(trylock_in_glibc(NULL));
        EXPECT(EBUSY, in_another_thread(try_acquire, &lock));
        OK(glibcs("_mutex_unlock")(&lock.mutex));
        OK(acquire(&lock));
        EXPECT(EBUSY, in_another_thread(trylock_in_glibc, NULL));
        start_all_blocked(waiters, COUNT(waiters), visit, &lock);
        OK(release(&lock));
        join_all(waiters, COUNT(waiters));
    }
}

static int visit_in_glibc(void *unused) {
    OK(lock_in_glibc(unused));
    return glibcs("_mutex_unlock")(&lock.mutex);
}

CASE(glibcs_sleepers_and_ours_wake_each_other) {
    struct task waiters[4];
    FOR_EACH(&lock, MUTEXES) {
        for (int round = 0; round < 4; round++) {
            OK(acquire(&lock));
            for (int i = 0; i < COUNT(waiters); i++) {
                start_blocked(&waiters[i], (i + round) % 2 ? visit : visit_in_glibc, &lock);
            }
            OK(round < 2 ? release(&lock) : glibcs("_mutex_unlock")(&lock.mutex));
            join_all(waiters, COUNT(waiters));
        }
        OK(glibcs("_mutex_destroy")(&lock.mutex));
    }
}

enum { THREADS = 6, ROUNDS = 10000 };

/* Only glibc's functions use the first cond, and only ours the second. */
static pthread_cond_t conds[2];
static atomic_uint next_seed;

static int count_by_either(void *unused) {
    mutex_call *take = glibcs("_mutex_lock"), *try = glibcs("_mutex_trylock");
    mutex_call *give = glibcs("_mutex_unlock"), *signal_theirs = glibcs("_cond_signal");
    int (*wait)(void *, void *, const void *) = glibcs_function("_cond_timedwait");
    unsigned seed = next_seed++;
    for (int i = 0; i < ROUNDS; i++) {
        int how = rand_r(&seed) % 8;
        if (how != 0 || try(&lock.mutex) != 0) {
            OK(how < 3 ? take(&lock.mutex) : acquire(&lock));
        }
        int extra = rand_r(&seed) % 256;
        if (extra < 2) {
            struct timespec soon = after(CLOCK_REALTIME, 100 * MICROSECOND);
            int result = extra == 0 ? wait(&conds[0], &lock.mutex, &soon)
                                    : wait_by(&conds[1], &lock.mutex, TIMED_CALL, &soon);
            CHECK(result == 0 || result == ETIMEDOUT);
        } else if (extra < 4) {
            OK(signal_theirs(&conds[0]));
            OK(pthread_cond_signal(&conds[1]));
        } else if (extra == 4) {
            usleep(1);
        }
        increment_slowly(&lock.guarded);
        OK(rand_r(&seed) % 3 == 0 ? give(&lock.mutex) : release(&lock));
    }
    return unused != NULL;
}

CASE(any_call_on_a_mutex_may_be_glibcs_own) {
    FOR_EACH(&lock, MUTEXES) {
        in_threads(THREADS, count_by_either, NULL);
        EXPECT(THREADS * ROUNDS, lock.guarded);
        OK(glibcs("_mutex_destroy")(&lock.mutex));
    }
}

#ifdef __GLIBC__
static atomic_bool stop;
static atomic_int started;
static atomic_int finished;
static atomic_long visits;

/* It calls nothing that needs this libc's view of the thread. */
static void *try_many_times(void *unused) {
    long mine = 0;
    for (started++; started < 2;) {
    }
    for (unsigned i = 0; !stop; i++) {
        if ((i % 2 ? try_acquire(&lock) : acquire(&lock)) == 0) {
            ++*(volatile long *)&lock.guarded;
            mine++;
            release(&lock);
        }
    }
    visits += mine;
    finished++;
    for (;;) {
        pause();
    }
    return unused;
}
#endif

/* This libc's flag goes on saying that the process has one thread. */
static int contend_from_another_namespace(void *unused) {
#ifdef __GLIBC__
    void *libc = dlmopen(LM_ID_NEWLM, "libc.so.6", RTLD_NOW);
    int (*create)(pthread_t *, void *, void *(*)(void *), void *) = find_in(libc, "pthread_create");
    pthread_t threads[2];
    for (int i = 0; i < COUNT(threads); i++) {
        CHECK(create(&threads[i], NULL, try_many_times, unused) == 0);
    }
    AWAIT(started == COUNT(threads));
    usleep(100000);
    stop = true;
    AWAIT(finished == COUNT(threads));
    CHECK(lock.guarded == visits);
#endif
    return unused != NULL;
}

CASE(threads_of_a_dlmopen_namespace_exclude_each_other_from_a_rwlock) {
    init_lock(&lock, RWLOCK);
    OK(join_process(start_process(contend_from_another_namespace, NULL)));
}

/* glibc 2.36's own mutex trusts the flag, and fails this. */
CASE_IN(OURS, threads_of_a_dlmopen_namespace_exclude_each_other_from_a_mutex) {
#ifndef __x86_64__
    skip("only on x86-64 do such threads leave a mark");
#endif
    FOR_EACH(&lock, DEFAULT | FUTEX_MUTEX) {
        OK(join_process(start_process(contend_from_another_namespace, NULL)));
    }
}
