/* One lock of any kind, and sets of mutexes: exclusion, and no lost update. */
#include "../soak.h"

static struct lock locks[5];

static void visit(int index) {
    (void)index;
    lock_visit(&locks[0]);
}

static void verify_one(void) {
    lock_verify(&locks[0]);
}

void soak_lock(void) {
    lock_init(&locks[0], one_in(3) ? NORMAL_MUTEX : below(KINDS));
    lock_watch(&locks[0]);
    /* While the process has one thread, the library takes other paths. */
    lock_hold(&locks[0]);
    lock_release(&locks[0]);
    run_team((struct work){.threads = team_size(), .burst = visit, .verify = verify_one});
    lock_destroy(&locks[0]);
}

static void take_a_set(int index) {
    (void)index;
    rlock_mutex_t *set[6];
    size_t size = 1 + below(LENGTH(set));
    for (size_t i = 0; i < size; i++) {
        set[i] = &locks[below(LENGTH(locks))].bytes.mutex;
    }
    OK(CALL(mutex_lock_all, set, size));
    for (size_t i = 0; i < size; i++) {
        lock_update((struct lock *)set[i]);
    }
    OK(CALL(mutex_unlock_all, set, size));
    lock_visit(&locks[below(LENGTH(locks))]);
}

static void verify_all(void) {
    for (size_t i = 0; i < LENGTH(locks); i++) {
        lock_verify(&locks[i]);
    }
}

void soak_lock_all(void) {
    for (size_t i = 0; i < LENGTH(locks); i++) {
        lock_init(&locks[i], below(ROBUST_MUTEX + 1));
        lock_watch(&locks[i]);
    }
    run_team((struct work){.threads = team_size(), .burst = take_a_set, .verify = verify_all});
}
