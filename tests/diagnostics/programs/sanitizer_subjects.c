/* Every primitive guarding plain data, for a race detector. Usage: subjects correct|racy|inverted
 *
 * Each subject prints its name first, so that a report can be put down to it. A racy run makes the
 * same calls, with one write moved to just after the release.
 */
#define _GNU_SOURCE
#include <errno.h>
#include <pthread.h>
#include <sched.h>
#include <semaphore.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <threads.h>
#include <time.h>
#include <unistd.h>
#ifdef RENAMED_SOURCE
#include <rlock.h>
#endif

#define OK(call) ((call) == 0 ? (void)0 : (fprintf(stderr, "failed: %s\n", #call), exit(1)))

enum { THREADS = 3, ROUNDS = 12 };

static bool is_racy;
static struct timespec far;
static long cells[128];
static volatile long *data = cells;
static int turn;
static int contenders = THREADS;

/* Threads take turns through relaxed updates, which neither tool counts as ordering. */
static void pass_turn(void) {
    __atomic_fetch_add(&turn, 1, __ATOMIC_RELAXED);
}

static void await_turn(void) {
    while (__atomic_fetch_add(&turn, 0, __ATOMIC_RELAXED) == 0) {
        usleep(100);
    }
}

static void begin(const char *name) {
    fprintf(stderr, "subject: %s\n", name);
    turn = 0;
    data++;
}

static void together(void *(*first)(void *), void *(*others)(void *), int count) {
    pthread_t threads[THREADS];
    for (int i = 0; i < count; i++) {
        OK(pthread_create(&threads[i], NULL, i == 0 ? first : others, NULL));
    }
    for (int i = 0; i < count; i++) {
        OK(pthread_join(threads[i], NULL));
    }
}

/* The subject's calls. For a lock, `take` locks and `give` unlocks; `other` is a second `take`. */
static int (*take)(void);
static int (*other)(void);
static int (*give)(void);

#define CALL(name, expression)                                                                     \
    static int name(void) {                                                                        \
        return expression;                                                                         \
    }

#define RETRY(name, expression)                                                                    \
    static int name(void) {                                                                        \
        while ((expression) != 0) {                                                                \
            usleep(100);                                                                           \
        }                                                                                          \
        return 0;                                                                                  \
    }

static void *contend(void *unused) {
    for (int i = 0; i < ROUNDS; i++) {
        OK(i % 3 == 2 ? other() : take());
        ++*data;
        if (i % 4 == 0) {
            usleep(100); /* so that the others go to sleep */
        }
        OK(give());
    }
    return unused;
}

static void *write_after_unlock(void *unused) {
    OK(take());
    OK(give());
    ++*data;
    pass_turn();
    return unused;
}

static void *write_under_lock(void *unused) {
    await_turn();
    OK(take());
    ++*data;
    OK(give());
    return unused;
}

static void lock(const char *name, int (*first)(void), int (*second)(void), int (*unlock)(void)) {
    begin(name);
    take = first;
    other = second;
    give = unlock;
    if (is_racy) {
        together(write_after_unlock, write_under_lock, 2);
    } else {
        together(contend, contend, contenders);
        OK(*data - contenders * ROUNDS);
    }
}

static void *send(void *unused) {
    usleep(2000); /* so that the receiver goes to sleep */
    if (!is_racy) {
        *data = 1;
    }
    OK(give());
    if (is_racy) {
        *data = 1;
    }
    pass_turn();
    return unused;
}

static void *receive(void *unused) {
    OK(take());
    await_turn();
    OK(*data - 1);
    return unused;
}

static void hand_over(const char *name, int (*sender)(void), int (*receiver)(void)) {
    begin(name);
    give = sender;
    take = receiver;
    together(receive, send, 2);
}

static pthread_mutex_t *mutex;
CALL(mutex_lock, pthread_mutex_lock(mutex))
CALL(mutex_timed, pthread_mutex_timedlock(mutex, &far))
RETRY(mutex_try, pthread_mutex_trylock(mutex))
CALL(mutex_unlock, pthread_mutex_unlock(mutex))
CALL(mutex_nest, mutex_lock() || mutex_try() || mutex_unlock())
CALL(mutex_refused, mutex_unlock() == 0 || mutex_lock() || mutex_lock() == 0)

static void new_mutex(int type, int robustness) {
    pthread_mutexattr_t attributes;
    OK(pthread_mutexattr_init(&attributes));
    OK(pthread_mutexattr_settype(&attributes, type));
    OK(pthread_mutexattr_setrobust(&attributes, robustness));
    OK(pthread_mutex_destroy(mutex));
    OK(pthread_mutex_init(mutex, &attributes));
}

static void mutexes(void) {
    static pthread_mutex_t zeroed = PTHREAD_MUTEX_INITIALIZER;
    mutex = &zeroed;
    lock("static mutex", mutex_lock, mutex_try, mutex_unlock);
    new_mutex(PTHREAD_MUTEX_NORMAL, PTHREAD_MUTEX_STALLED);
    lock("normal mutex", mutex_lock, mutex_timed, mutex_unlock);
    new_mutex(PTHREAD_MUTEX_ADAPTIVE_NP, PTHREAD_MUTEX_STALLED);
    lock("adaptive mutex", mutex_lock, mutex_try, mutex_unlock);
    new_mutex(PTHREAD_MUTEX_RECURSIVE, PTHREAD_MUTEX_STALLED);
    lock("recursive mutex", mutex_nest, mutex_timed, mutex_unlock);
    new_mutex(PTHREAD_MUTEX_ERRORCHECK, PTHREAD_MUTEX_STALLED);
    /* Preloaded, a sanitizer may see the refused calls itself, and reports them. */
    lock("error-checking mutex", mutex_lock, PRELOADED ? mutex_try : mutex_refused, mutex_unlock);
    static pthread_mutex_t robust = PTHREAD_MUTEX_INITIALIZER;
    mutex = &robust;
    new_mutex(PTHREAD_MUTEX_NORMAL, PTHREAD_MUTEX_ROBUST);
    lock("robust mutex", mutex_lock, mutex_timed, mutex_unlock);
}

static pthread_rwlock_t *rwlock;
CALL(write_lock, pthread_rwlock_wrlock(rwlock))
CALL(write_timed, pthread_rwlock_timedwrlock(rwlock, &far))
CALL(read_lock, pthread_rwlock_rdlock(rwlock))
CALL(rw_unlock, pthread_rwlock_unlock(rwlock))

static void *read_often(void *unused) {
    for (int i = 0; i < ROUNDS; i++) {
        OK(read_lock() || read_lock());
        OK(*data < 0);
        usleep(100);
        OK(rw_unlock() || rw_unlock());
    }
    return unused;
}

static void *write_as_a_reader(void *unused) {
    OK(read_lock());
    ++*data;
    pass_turn();
    /* Both hold it at once: Helgrind orders one reader after another. */
    while (__atomic_fetch_add(&turn, 0, __ATOMIC_RELAXED) < 2) {
        usleep(100);
    }
    OK(rw_unlock());
    return unused;
}

static void *write_as_the_next_reader(void *unused) {
    await_turn();
    return write_as_a_reader(unused);
}

static void rwlocks(void) {
    static pthread_rwlock_t zeroed = PTHREAD_RWLOCK_INITIALIZER;
    static pthread_rwlock_t shared;
    pthread_rwlockattr_t attributes;
    OK(pthread_rwlockattr_init(&attributes));
    OK(pthread_rwlockattr_setpshared(&attributes, PTHREAD_PROCESS_SHARED));
    rwlock = &shared;
    OK(pthread_rwlock_init(rwlock, &attributes));
    lock("shared rwlock", write_lock, write_timed, rw_unlock);
    rwlock = &zeroed;
    lock("rwlock writers", write_lock, write_timed, rw_unlock);
    begin("rwlock readers");
    if (is_racy) {
        together(write_as_a_reader, write_as_the_next_reader, 2);
    } else {
        together(contend, read_often, THREADS);
    }
    OK(pthread_rwlock_destroy(rwlock));
}

static pthread_spinlock_t spin;
CALL(spin_take, pthread_spin_lock(&spin))
RETRY(spin_try, pthread_spin_trylock(&spin))
CALL(spin_give, pthread_spin_unlock(&spin))

static pthread_cond_t *cond;
static bool has_timed_out, is_ready;

/* It waits for the time-out. One that meets a signal makes glibc pass the signal on, without the
 * mutex, and Helgrind reports that. */
static int announce(void) {
    OK(mutex_lock());
    while (!has_timed_out) {
        OK(mutex_unlock());
        usleep(100);
        OK(mutex_lock());
    }
    has_timed_out = false;
    is_ready = true;
    return pthread_cond_broadcast(cond) || mutex_unlock();
}

static int await_ready(void) {
    OK(mutex_lock());
    while (pthread_cond_timedwait(cond, mutex, &(struct timespec){0}) != ETIMEDOUT) {
    }
    has_timed_out = true;
    while (!is_ready) {
        OK(pthread_cond_wait(cond, mutex));
    }
    is_ready = false;
    return mutex_unlock();
}

static void leave_the_wait(void *unused) {
    (void)unused;
    ++*data;
    OK(mutex_unlock());
}

static void *wait_for_ever(void *unused) {
    OK(mutex_lock());
    pthread_cleanup_push(leave_the_wait, NULL);
    pass_turn();
    while (!is_ready) {
        OK(pthread_cond_wait(cond, mutex));
    }
    pthread_cleanup_pop(0);
    return unused;
}

static void cancel_a_wait(void) {
    begin("cancelled wait");
    pthread_t waiter;
    OK(pthread_create(&waiter, NULL, wait_for_ever, NULL));
    await_turn();
    OK(mutex_lock());
    ++*data;
    OK(mutex_unlock());
    if (is_racy) {
        ++*data;
    }
    OK(pthread_cancel(waiter) || pthread_join(waiter, NULL));
}

static void conds(void) {
    static pthread_mutex_t guard = PTHREAD_MUTEX_INITIALIZER;
    static pthread_cond_t zeroed = PTHREAD_COND_INITIALIZER;
    static pthread_cond_t shared;
    mutex = &guard;
    cond = &zeroed;
    hand_over("cond", announce, await_ready);
    cancel_a_wait();
    OK(pthread_cond_destroy(cond));
    pthread_condattr_t attributes;
    OK(pthread_condattr_init(&attributes));
    OK(pthread_condattr_setclock(&attributes, CLOCK_MONOTONIC));
    OK(pthread_cond_init(cond, &attributes));
    OK(pthread_cond_destroy(cond));
    OK(pthread_condattr_setclock(&attributes, CLOCK_REALTIME));
    OK(pthread_condattr_setpshared(&attributes, PTHREAD_PROCESS_SHARED));
    cond = &shared;
    OK(pthread_cond_init(cond, &attributes));
    hand_over("shared cond", announce, await_ready);
}

static pthread_barrier_t barrier;
CALL(meet, pthread_barrier_wait(&barrier) > 0)

static pthread_once_t once = PTHREAD_ONCE_INIT;

static void set_up(void) {
    if (!is_racy) {
        *data = 1;
    }
}

static void *call_first(void *unused) {
    OK(pthread_once(&once, set_up));
    if (is_racy) {
        *data = 1;
    }
    pass_turn();
    return unused;
}

static void *call_later(void *unused) {
    await_turn();
    OK(pthread_once(&once, set_up));
    OK(*data - 1);
    return unused;
}

#ifdef RENAMED_SOURCE
static futex_mutex_t small = FUTEX_MUTEX_INITIALIZER;
CALL(small_lock, futex_mutex_lock(&small))
CALL(small_timed, futex_mutex_timedlock(&small, &far))
CALL(small_unlock, futex_mutex_unlock(&small))

static ticket_lock_t ticket = TICKET_LOCK_INITIALIZER;
CALL(ticket_take, ticket_lock(&ticket))
RETRY(ticket_try, ticket_trylock(&ticket))
CALL(ticket_give, ticket_unlock(&ticket))

static rlock_any_t *any;
CALL(any_lock, rlock_any_lock(any))
RETRY(any_try, rlock_any_trylock(any))
CALL(any_unlock, rlock_any_unlock(any))

static rlock_sem_t sem;
CALL(sem_give, rlock_sem_post(&sem))
CALL(sem_take, rlock_sem_wait(&sem))
CALL(sem_timed, rlock_sem_timedwait(&sem, &far))
RETRY(sem_try, rlock_sem_trywait(&sem))

static rlock_spinsem_t spinsem;
CALL(spinsem_give, rlock_spinsem_post(&spinsem))
CALL(spinsem_take, rlock_spinsem_wait(&spinsem))
RETRY(spinsem_try, rlock_spinsem_trywait(&spinsem))

static rlock_waitgroup_t group;
CALL(group_done, rlock_waitgroup_done(&group))
CALL(group_wait, rlock_waitgroup_wait(&group))

static rlock_parker_t parker;
CALL(unpark, rlock_parker_unpark(&parker))
CALL(park, rlock_parker_park(&parker))

static rlock_value_t value;
CALL(value_store, rlock_value_store(&value, (long[4]){1}, sizeof(long[4])))
CALL(value_cas, rlock_value_cas(&value, NULL, (long[4]){1}, sizeof(long[4])))
RETRY(value_load, rlock_value_load(&value, (long[4]){0}, sizeof(long[4])))
RETRY(value_swap, rlock_value_swap(&value, (long[4]){2}, (long[4]){0}, sizeof(long[4])))

static void catalogue(void) {
    for (size_t i = 0; rlock_any_name(i) != NULL; i++) {
        const char *name = rlock_any_name(i);
        bool is_for_two = strcmp(name, "dekker") == 0 || strcmp(name, "peterson") == 0;
        contenders = is_for_two ? 2 : THREADS;
        if (rlock_any_is_sound(name)) {
            any = rlock_any_new(name);
            lock(name, any_lock, any_try, any_unlock);
            OK(rlock_any_free(any));
        }
    }
    contenders = THREADS;
}

static void add_one(void *unused) {
    (void)unused;
    ++*data;
}

static void *call_and_lock(void *unused) {
    for (int i = 0; i < ROUNDS; i++) {
        OK(rlock_mutex_call(mutex, add_one, NULL));
        OK(mutex_lock());
        ++*data;
        OK(mutex_unlock());
    }
    return unused;
}

static void *call_after_the_write(void *unused) {
    await_turn();
    OK(rlock_mutex_call(mutex, add_one, NULL));
    return unused;
}

static void mutex_call(void) {
    static pthread_mutex_t zeroed = PTHREAD_MUTEX_INITIALIZER;
    begin("mutex_call");
    mutex = &zeroed;
    take = mutex_lock;
    give = mutex_unlock;
    together(is_racy ? write_after_unlock : call_and_lock,
             is_racy ? call_after_the_write : call_and_lock, 2);
}

static void our_own(void) {
    mutex_call();
    lock("futex_mutex", small_lock, small_timed, small_unlock);
    lock("ticket", ticket_take, ticket_try, ticket_give);
    catalogue();
    hand_over("sem", sem_give, sem_take);
    hand_over("sem timed", sem_give, sem_timed);
    hand_over("sem try", sem_give, sem_try);
    hand_over("spinsem", spinsem_give, spinsem_take);
    hand_over("spinsem try", spinsem_give, spinsem_try);
    OK(rlock_waitgroup_add(&group, 1));
    hand_over("wait group", group_done, group_wait);
    hand_over("parker", unpark, park);
    hand_over("value", value_store, value_load);
    OK(rlock_value_destroy(&value));
    hand_over("value cas", value_cas, value_swap);
}
#endif

/* In a rebuilt program, an import of mtx_lock would send every mutex to libc. */
#if PRELOADED
static sem_t posix_sem;
CALL(posix_give, sem_post(&posix_sem))
CALL(posix_take, sem_wait(&posix_sem))
CALL(posix_timed, sem_timedwait(&posix_sem, &far))

static mtx_t c11_mutex;
CALL(c11_lock, mtx_lock(&c11_mutex))
CALL(c11_timed, mtx_timedlock(&c11_mutex, &far))
CALL(c11_unlock, mtx_unlock(&c11_mutex))

static void preloaded_only(void) {
    OK(sem_init(&posix_sem, 0, 0));
    hand_over("sem_t", posix_give, posix_take);
    hand_over("sem_t timed", posix_give, posix_timed);
    OK(mtx_init(&c11_mutex, mtx_timed));
    lock("mtx_t", c11_lock, c11_timed, c11_unlock);
}
#endif

static void invert(void) {
    static pthread_mutex_t pair[2] = {PTHREAD_MUTEX_INITIALIZER, PTHREAD_MUTEX_INITIALIZER};
    begin("inversion");
    for (int i = 0; i < 2; i++) {
        OK(pthread_mutex_lock(&pair[i]) || pthread_mutex_lock(&pair[1 - i]));
        OK(pthread_mutex_unlock(&pair[1 - i]) || pthread_mutex_unlock(&pair[i]));
    }
}

int main(int argc, char **argv) {
    OK(argc != 2);
    if (strcmp(argv[1], "inverted") == 0) {
        invert();
        return 0;
    }
    is_racy = strcmp(argv[1], "racy") == 0;
    far.tv_sec = time(NULL) + 600;
    mutexes();
    rwlocks();
    OK(pthread_spin_init(&spin, PTHREAD_PROCESS_PRIVATE));
    lock("spin", spin_take, spin_try, spin_give);
    OK(pthread_spin_destroy(&spin));
    conds();
    OK(pthread_barrier_init(&barrier, NULL, 2));
    hand_over("barrier", meet, meet);
    OK(pthread_barrier_destroy(&barrier));
#if PRELOADED
    preloaded_only();
#endif
    begin("once");
    together(call_first, call_later, 2);
#ifdef RENAMED_SOURCE
    our_own();
#endif
    return 0;
}
