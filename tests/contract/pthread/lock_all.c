/* rlock_mutex_lock_all and rlock_mutex_unlock_all. */
#include "locks.h"

static struct lock locks[5];
static rlock_mutex_t *list[COUNT(locks)];

static void init_all(enum kind kind) {
    for (int i = 0; i < COUNT(locks); i++) {
        init_lock(&locks[i], kind);
        list[i] = &locks[i].mutex;
    }
}

static int count_held(void) {
    int held = 0;
    for (int i = 0; i < COUNT(locks); i++) {
        held += in_another_thread(try_visit, &locks[i]) == EBUSY;
    }
    return held;
}

CASE_IN(RENAMED, takes_and_releases_every_mutex_of_mixed_types) {
    init_all(DEFAULT);
    init_lock(&locks[1], RECURSIVE);
    init_lock(&locks[2], ERRORCHECK);
    init_lock(&locks[3], ADAPTIVE);
    OK(rlock_mutex_lock_all(list, COUNT(list)));
    EXPECT(COUNT(locks), count_held());
    OK(rlock_mutex_unlock_all(list, COUNT(list)));
    EXPECT(0, count_held());
}

CASE_IN(RENAMED, empty_list_is_no_error) {
    init_all(DEFAULT);
    OK(rlock_mutex_lock_all(list, 0));
    EXPECT(0, count_held());
    OK(rlock_mutex_unlock_all(list, 0));
}

CASE_IN(RENAMED, mutex_listed_twice_is_taken_once) {
    struct lock model;
    FOR_EACH(&model, MUTEXES) {
        init_all(model.kind);
        rlock_mutex_t *const repeated[] = {list[1], list[0], list[1], list[1], list[0]};
        OK(rlock_mutex_lock_all(repeated, COUNT(repeated)));
        EXPECT(2, count_held());
        OK(rlock_mutex_unlock_all(repeated, COUNT(repeated)));
        EXPECT(0, count_held());
        OK(rlock_mutex_lock_all(repeated, COUNT(repeated)));
        OK(release(&locks[0]));
        OK(release(&locks[1]));
        EXPECT(0, count_held());
    }
}

CASE_IN(RENAMED, error_leaves_none_newly_held) {
    init_all(ERRORCHECK);
    for (int i = 0; i < COUNT(locks); i++) {
        OK(acquire(&locks[i]));
        EXPECT(EDEADLK, rlock_mutex_lock_all(list, COUNT(list)));
        EXPECT(1, count_held());
        OK(release(&locks[i]));
    }
}

CASE_IN(RENAMED, null_list_or_entry_is_refused) {
    init_all(DEFAULT);
    EXPECT(EINVAL, rlock_mutex_lock_all(NULL, 2));
    EXPECT(EINVAL, rlock_mutex_unlock_all(NULL, 2));
    list[3] = NULL;
    EXPECT(EINVAL, rlock_mutex_lock_all(list, COUNT(list)));
    EXPECT(0, count_held());
}

CASE_IN(RENAMED, dead_holder_is_reported_with_all_held) {
    rlock_mutexattr_t attr;
    OK(rlock_mutexattr_init(&attr));
    OK(rlock_mutexattr_setrobust(&attr, RLOCK_MUTEX_ROBUST));
    init_all(DEFAULT);
    OK(rlock_mutex_init(list[2], &attr));
    OK(in_another_thread(acquire, &locks[2]));
    EXPECT(EOWNERDEAD, rlock_mutex_lock_all(list, COUNT(list)));
    EXPECT(COUNT(locks), count_held());
    OK(rlock_mutex_unlock_all(list, COUNT(list)));

    EXPECT(ENOTRECOVERABLE, rlock_mutex_lock_all(list, COUNT(list)));
    init_lock(&locks[2], DEFAULT);
    EXPECT(0, count_held());
}

CASE_IN(RENAMED, long_list_is_taken_whole) {
    static rlock_mutex_t mutexes[1000];
    static rlock_mutex_t *all[COUNT(mutexes)];
    for (int i = 0; i < COUNT(all); i++) {
        all[i] = &mutexes[i * 37 % COUNT(mutexes)];
    }
    OK(rlock_mutex_lock_all(all, COUNT(all)));
    for (int i = 0; i < COUNT(all); i++) {
        EXPECT(EBUSY, rlock_mutex_trylock(all[i]));
    }
    OK(rlock_mutex_unlock_all(all, COUNT(all)));
    for (int i = 0; i < COUNT(all); i++) {
        OK(rlock_mutex_trylock(all[i]));
    }
}

enum { THREADS = 6, ROUNDS = 20000 };

static atomic_uint next_seed;

static int count_under_three(void *unused) {
    (void)unused;
    unsigned seed = next_seed++;
    for (int round = 0; round < ROUNDS; round++) {
        struct lock *chosen[3];
        rlock_mutex_t *mutexes[3];
        for (int i = 0; i < 3; i++) {
            chosen[i] = &locks[rand_r(&seed) % COUNT(locks)];
            mutexes[i] = &chosen[i]->mutex;
        }
        OK(rlock_mutex_lock_all(mutexes, 3));
        for (int i = 0; i < 3; i++) {
            increment_slowly(&chosen[i]->guarded);
        }
        OK(rlock_mutex_unlock_all(mutexes, 3));
    }
    return 0;
}

CASE_IN(RENAMED, any_order_is_free_of_deadlock) {
    long total = 0;
    init_all(DEFAULT);
    in_threads(THREADS, count_under_three, NULL);
    for (int i = 0; i < COUNT(locks); i++) {
        total += locks[i].guarded;
    }
    CHECK(total == 3 * THREADS * ROUNDS);
}
