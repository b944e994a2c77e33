/* Programs that use what only rlock.h has. */
#include "common.h"
#include "rlock.h"

/* What pthread_spin_lock and pthread_spin_unlock become in a rebuilt file. */
int rlock_spin_lock_compat(rlock_spinlock_t *);
int rlock_spin_unlock_compat(rlock_spinlock_t *);

static futex_mutex_t futex;
static rlock_spinlock_t spin;
static spin_lock_t small;
static ticket_lock_t ticket;
static rlock_mutex_t mutex;
static rlock_rwlock_t rwlock;
static atomic_int arrived;

FRAME static void take(int which) {
    int error = which == 0   ? futex_mutex_lock(&futex)
                : which == 1 ? rlock_spin_lock_compat(&spin)
                : which == 2 ? ticket_lock(&ticket)
                : which == 3 ? rlock_mutex_lock(&mutex)
                             : rlock_rwlock_wrlock(&rwlock);
    EXPECT(error == 0);
}

static void release(int which) {
    int error = which == 0   ? futex_mutex_unlock(&futex)
                : which == 1 ? rlock_spin_unlock_compat(&spin)
                : which == 2 ? ticket_unlock(&ticket)
                : which == 3 ? rlock_mutex_unlock(&mutex)
                             : rlock_rwlock_unlock(&rwlock);
    EXPECT(error == 0);
}

/* A waiter that spins is never asleep, but it uses more CPU time than it needs to start. */
static void await_waiting(pthread_t thread) {
    clockid_t clock;
    struct timespec used = {0, 0};
    EXPECT(pthread_getcpuclockid(thread, &clock) == 0);
    while (used.tv_sec == 0 && used.tv_nsec < 2000000 && !are_others_asleep()) {
        sleep_ms(1);
        clock_gettime(clock, &used);
    }
    sleep_ms(20);
}

static void *visit(void *which) {
    take(*(int *)which);
    release(*(int *)which);
    return NULL;
}

static void nest(int outer, int inner) {
    take(outer);
    take(inner);
    release(inner);
    release(outer);
}

/* Each is first used without contention, after which the inline path would take over. */
static void contend_and_make_a_ring(void) {
    for (int which = 0; which < 5; which++) {
        nest(which, (which + 1) % 5);
        take(which);
        pthread_t other = start(visit, &which);
        await_waiting(other);
        release(which);
        join(other);
    }
}

static void named(void) {
    EXPECT(rlock_mutex_setname(NULL, "name") == EINVAL);
    EXPECT(rlock_mutex_setname(&mutex, NULL) == EINVAL);
    EXPECT(rlock_mutex_setname(&mutex, "") == EINVAL);
    EXPECT(rlock_futex_mutex_setname(&futex, arguments[0]) == 0);
    EXPECT(rlock_spin_setname(&spin, arguments[0]) == 0);
    EXPECT(rlock_ticket_setname(&ticket, arguments[0]) == 0);
    EXPECT(rlock_mutex_setname(&mutex, arguments[0]) == 0);
    EXPECT(rlock_rwlock_setname(&rwlock, arguments[0]) == 0);
    contend_and_make_a_ring();
}

static void same_address(void) {
    nest(0, 3);
    nest(2, 3);
    memset(&futex, 0, sizeof futex);
    memset(&ticket, 0, sizeof ticket);
    nest(3, 0);
    nest(3, 2);
}

static void *spin_inline(void *unused) {
    spin_lock(&small);
    spin_unlock(&small);
    return unused;
}

/* The waiter locks in the library and unlocks inline, which must not leave it a holder. */
static void inline_spin(void) {
    EXPECT(rlock_small_spin_setname(&small, "spin") == 0);
    spin_lock(&small);
    pthread_t other = start(spin_inline, NULL);
    await_waiting(other);
    spin_unlock(&small);
    join(other);
    EXPECT(spin_trylock(&small) == 0);
    spin_unlock(&small);
    take(3);
    EXPECT((spin_lock)(&small) == 0);
}

static void lock_all(void) {
    static rlock_mutex_t other;
    rlock_mutex_t *orders[2][2] = {{&mutex, &other}, {&other, &mutex}};
    for (int i = 0; i < 2; i++) {
        EXPECT(rlock_mutex_lock_all(orders[i], 2) == 0);
        EXPECT(rlock_mutex_unlock_all(orders[i], 2) == 0);
    }
}

static void nest_slowly(void *unused) {
    (void)unused;
    take(0);
    arrived++;
    await(&arrived, 2);
    keep_others_waiting(20);
    release(0);
}

static void *call_slowly(void *unused) {
    EXPECT(rlock_mutex_call(&mutex, nest_slowly, unused) == 0); /* @first_call */
    return unused;
}

static void calls(void) {
    pthread_t other = start(call_slowly, NULL);
    await(&arrived, 1);
    arrived++;
    EXPECT(rlock_mutex_call(&mutex, nest_slowly, NULL) == 0); /* @second_call */
    join(other);
    nest(0, 3);
}

/* Linked statically, one lock goes through the program's copy and one through the preloaded. */
static void two_copies(void) {
    static pthread_mutex_t theirs = PTHREAD_MUTEX_INITIALIZER;
    take(3);
    pthread_mutex_lock(&theirs);
    release(3);
    take(3);
}

/* The holder takes the inline path, which a lock's first use opens. It ends with its input. */
static void held_inline(void) {
    static int which = 3;
    visit(&which);
    take(which);
    start(visit, &which);
    keep_others_waiting(100);
    say_ready();
    while (getchar() != EOF) {
    }
}

int main(int argc, char **argv) {
    (void)argc;
    rlock_spin_init(&spin, 0);
    const struct scenario scenarios[] = {
        SCENARIO(contend_and_make_a_ring),
        SCENARIO(named),
        SCENARIO(same_address),
        SCENARIO(inline_spin),
        SCENARIO(lock_all),
        SCENARIO(calls),
        SCENARIO(two_copies),
        SCENARIO(held_inline),
    };
    return run_scenario(scenarios, COUNT(scenarios), argv);
}
