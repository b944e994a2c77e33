/* What is particular to futex_mutex_t, spin_lock_t and ticket_lock_t. locks.h brings them into the
 * other programs. */
#include "locks.h"

#include <dlfcn.h>

/* In parentheses a name is the exported function, not the header's inline path. */
#define CHECK_NAMES(prefix, long_prefix, initialiser, type)                                        \
    do {                                                                                           \
        static type object = initialiser;                                                          \
        OK(prefix##_lock(&object));                                                                \
        EXPECT(EBUSY, (long_prefix##_trylock)(&object));                                           \
        OK((long_prefix##_unlock)(&object));                                                       \
        OK((long_prefix##_lock)(&object));                                                         \
        EXPECT(EBUSY, (prefix##_trylock)(&object));                                                \
        OK((prefix##_unlock)(&object));                                                            \
        OK((prefix##_lock)(&object));                                                              \
        OK(long_prefix##_unlock(&object));                                                         \
        OK(long_prefix##_trylock(&object));                                                        \
        OK(prefix##_unlock(&object));                                                              \
    } while (0)

CASE_IN(RENAMED, short_and_prefixed_names_are_the_same_lock) {
    CHECK_NAMES(futex_mutex, rlock_futex_mutex, FUTEX_MUTEX_INITIALIZER, futex_mutex_t);
    CHECK_NAMES(spin, rlock_small_spin, SPIN_LOCK_INITIALIZER, spin_lock_t);
    CHECK_NAMES(ticket, rlock_ticket, TICKET_LOCK_INITIALIZER, ticket_lock_t);
}

CASE_IN(RENAMED, null_is_refused) {
    static void *volatile nothing;
    EXPECT(EINVAL, futex_mutex_lock(nothing));
    EXPECT(EINVAL, futex_mutex_trylock(nothing));
    EXPECT(EINVAL, futex_mutex_timedlock(nothing, &LONG_AGO));
    EXPECT(EINVAL, futex_mutex_clocklock(nothing, CLOCK_MONOTONIC, &LONG_AGO));
    EXPECT(EINVAL, futex_mutex_unlock(nothing));
    EXPECT(EINVAL, spin_lock(nothing));
    EXPECT(EINVAL, spin_trylock(nothing));
    EXPECT(EINVAL, spin_unlock(nothing));
    EXPECT(EINVAL, ticket_lock(nothing));
    EXPECT(EINVAL, ticket_trylock(nothing));
    EXPECT(EINVAL, ticket_unlock(nothing));
}

static struct lock lock;
static atomic_uint next_seed;

static int count_inline_and_exported(void *unused) {
    (void)unused;
    unsigned seed = next_seed++;
    for (int i = 0; i < 100000; i++) {
        OK(rand_r(&seed) % 2 ? futex_mutex_lock(&lock.futex) : (futex_mutex_lock)(&lock.futex));
        increment_slowly(&lock.guarded);
        OK(rand_r(&seed) % 2 ? futex_mutex_unlock(&lock.futex) : (futex_mutex_unlock)(&lock.futex));
    }
    return 0;
}

CASE_IN(RENAMED, inline_and_exported_calls_share_one_futex_mutex) {
    in_threads(6, count_inline_and_exported, NULL);
    CHECK(lock.guarded == 600000);
}

static int place_in_line(void *unused) {
    (void)unused;
    OK(acquire(&lock));
    int place = lock.guarded++;
    OK(release(&lock));
    return place;
}

/* A waiter has its ticket once it sleeps, or has spun for far longer than drawing one takes. */
static bool has_ticket(struct task *task) {
    clockid_t clock;
    CHECK(pthread_getcpuclockid(task->thread, &clock) == 0);
    return is_asleep(task->tid) || now(clock) > 20 * MILLISECOND;
}

static void check_order_of_arrival(void) {
    struct task waiters[6];
    lock.guarded = 0;
    OK(acquire(&lock));
    for (int i = 0; i < COUNT(waiters); i++) {
        start(&waiters[i], place_in_line, NULL);
        AWAIT(has_ticket(&waiters[i]));
        EXPECT(EBUSY, try_acquire(&lock));
    }
    OK(release(&lock));
    EXPECT(COUNT(waiters), place_in_line(NULL));
    for (int i = 0; i < COUNT(waiters); i++) {
        EXPECT(i, join(&waiters[i]));
    }
}

CASE_IN(RENAMED, ticket_lock_serves_in_order_of_arrival) {
    init_lock(&lock, TICKET);
    check_order_of_arrival();
}

static int wait_until_cancelled(void *unused) {
    pthread_setcanceltype(PTHREAD_CANCEL_ASYNCHRONOUS, NULL);
    return place_in_line(unused);
}

CASE_IN(RENAMED, cancelled_waiter_gives_up_its_turn) {
    struct task gone, later;
    init_lock(&lock, TICKET);
    for (int has_later = 0; has_later < 2; has_later++) {
        lock.guarded = 0;
        OK(acquire(&lock));
        start_blocked(&gone, wait_until_cancelled, NULL);
        start_all_blocked(&later, has_later, place_in_line, NULL);
        OK(pthread_cancel(gone.thread));
        EXPECT(ECANCELED, join(&gone));
        OK(release(&lock));
        join_all(&later, has_later);
        AWAIT(try_visit(&lock) == 0);
    }
    check_order_of_arrival();
}

static int release_and_try(void *unused) {
    return release(&lock) || try_visit(&lock) || unused != NULL;
}

CASE_IN(RENAMED, child_finds_the_ticket_locks_line_empty) {
    struct task waiter;
    init_lock(&lock, TICKET);
    OK(acquire(&lock));
    start_blocked(&waiter, visit, &lock);
    OK(join_process(start_process(release_and_try, NULL)));
    OK(release(&lock));
    OK(join(&waiter));
}

/* Only a thread that has to wait draws a number. */
CASE_IN(RENAMED, ticket_lock_keeps_its_order_while_the_numbers_wrap_around) {
    const uint64_t late = (1 << RLOCK_PRIVATE_TICKET_BITS) - 3;
    init_lock(&lock, TICKET);
    lock.ticket.private_queue = late << RLOCK_PRIVATE_TICKET_BITS | late;
    check_order_of_arrival();
    OK(try_visit(&lock));
}

CASE_IN(RENAMED, failed_ticket_trylock_consumes_no_ticket) {
    init_lock(&lock, TICKET);
    OK(acquire(&lock));
    for (int i = 0; i < 1000; i++) {
        EXPECT(EBUSY, try_acquire(&lock));
    }
    OK(release(&lock));
    OK(try_visit(&lock));
}

CASE_IN(RENAMED, zeroed_spin_lock_works_across_processes) {
    struct lock *shared = map(sizeof *shared, MAP_SHARED);
    struct crowd crowd = {shared, 200000};
    shared->kind = SMALL_SPIN;
    pid_t child = start_process(count_under_lock, &crowd);
    OK(count_under_lock(&crowd));
    OK(join_process(child));
    CHECK(shared->guarded == 400000);
}

/* By its name in two parts, which the renamed build leaves alone. */
static int in_libc(const char *call) {
    char name[64];
    snprintf(name, sizeof name, "pthread%s%s", "_spin_", call);
    void *library = dlopen("libc.so.6", RTLD_NOW | RTLD_NOLOAD);
    if (!library) {
        skip("this is not glibc");
    }
    return ((int (*)(volatile void *))dlsym(library, name))(&lock.spin);
}

CASE_IN(RENAMED, spin_lock_and_glibc_agree_on_what_is_held) {
    init_lock(&lock, SPIN);
    OK(in_libc("lock"));
    EXPECT(EBUSY, try_acquire(&lock));
    OK(in_libc("unlock"));
    OK(acquire(&lock));
    EXPECT(EBUSY, in_libc("trylock"));
    OK(release(&lock));
    OK(in_libc("trylock"));
}
