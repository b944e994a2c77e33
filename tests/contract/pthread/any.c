/* The catalogue of classic locks, through rlock_any_*. */
#include "harness.h"

#include "tasks.h"

#define EACH_ALGORITHM for (size_t i = 0; rlock_any_name(i) && (subject = rlock_any_name(i)); i++)

static int try_lock(void *lock) {
    return CALL(rlock_any_trylock(lock));
}

static int unlock(void *lock) {
    return CALL(rlock_any_unlock(lock));
}

static int lock_and_unlock(void *lock) {
    int result = CALL(rlock_any_lock(lock));
    return result != 0 ? result : unlock(lock);
}

CASE_IN(RENAMED, every_published_name_is_listed) {
    const char *names[] = {
        "flag", "dekker", "peterson", "tas", "cas", "llsc", "yield", "ticket-spin", "queue",
        "futex-naive", "futex-3state", "futex-count", "two-phase", "go", "sigmask", "mcs", "spin",
        "ticket", "rlock", "pthread",
    };
    for (int n = 0; n < COUNT(names); n++) {
        int listed = 0;
        EACH_ALGORITHM {
            listed += strcmp(subject, names[n]) == 0;
        }
        subject = names[n];
        CHECK(listed == 1);
        CHECK(strlen(rlock_any_summary(subject)) > 0);
        CHECK(rlock_any_is_sound(subject) == (strcmp(subject, "flag") != 0));
    }
    CHECK(rlock_any_name(SIZE_MAX) == NULL);
}

CASE_IN(RENAMED, unknown_names_and_null_are_refused) {
    const char *names[] = {NULL, "", "TAS", "ta", "tas ", "\xff"};
    for (int i = 0; i < COUNT(names); i++) {
        CHECK(rlock_any_new(names[i]) == NULL);
        CHECK(rlock_any_summary(names[i]) == NULL);
        CHECK(!rlock_any_is_sound(names[i]));
    }
    EXPECT(EINVAL, rlock_any_lock(NULL));
    EXPECT(EINVAL, rlock_any_trylock(NULL));
    EXPECT(EINVAL, rlock_any_unlock(NULL));
    OK(rlock_any_free(NULL));
}

CASE_IN(RENAMED, misuse_is_an_error_that_changes_nothing) {
    EACH_ALGORITHM {
        rlock_any_t *lock = rlock_any_new(subject);
        bool sound = rlock_any_is_sound(subject);
        EXPECT(sound ? EPERM : 0, rlock_any_unlock(lock));
        OK(rlock_any_lock(lock));
        EXPECT(EBUSY, rlock_any_trylock(lock));
        if (sound) {
            EXPECT(EDEADLK, rlock_any_lock(lock));
            EXPECT(EPERM, in_another_thread(unlock, lock));
            EXPECT(EBUSY, rlock_any_free(lock));
        }
        EXPECT(EBUSY, in_another_thread(try_lock, lock));
        OK(rlock_any_unlock(lock));
        OK(rlock_any_trylock(lock));
        OK(rlock_any_unlock(lock));
        OK(rlock_any_free(lock));
    }
}

CASE_IN(RENAMED, two_thread_locks_refuse_a_third) {
    const char *names[] = {"dekker", "peterson"};
    for (int i = 0; i < COUNT(names); i++) {
        rlock_any_t *lock = rlock_any_new(subject = names[i]);
        OK(lock_and_unlock(lock));
        OK(in_another_thread(lock_and_unlock, lock));
        EXPECT(EAGAIN, in_another_thread(lock_and_unlock, lock));
        EXPECT(EAGAIN, in_another_thread(try_lock, lock));
        OK(lock_and_unlock(lock));
        OK(rlock_any_free(lock));
    }
}

static volatile long total;
static atomic_long adds;

/* For a time, not a count: on a busy machine a spinning lock can take a time slice for each add. */
static int add_for_a_while(void *lock) {
    struct timespec start, now;
    clock_gettime(CLOCK_MONOTONIC, &start);
    long mine = 0;
    do {
        OK(rlock_any_lock(lock));
        total = total + 1;
        OK(rlock_any_unlock(lock));
        mine++;
        clock_gettime(CLOCK_MONOTONIC, &now);
    } while ((now.tv_sec - start.tv_sec) * 1000000000 + now.tv_nsec - start.tv_nsec < 30000000);
    adds += mine;
    return 0;
}

CASE_IN(RENAMED | RENAMED_AND_PRELOAD, sound_locks_lose_no_update) {
    EACH_ALGORITHM {
        if (rlock_any_is_sound(subject)) {
            rlock_any_t *lock = rlock_any_new(subject);
            in_threads(2, add_for_a_while, lock);
            CHECK(total == adds);
            OK(rlock_any_free(lock));
        }
    }
}

CASE_IN(RENAMED, two_phase_sleeps_only_when_its_budget_is_spent) {
    const uint64_t budgets[] = {0, UINT64_MAX};
    for (int i = 0; i < COUNT(budgets); i++) {
        rlock_any_t *lock = rlock_any_new_two_phase(budgets[i]);
        struct task waiter;
        OK(rlock_any_lock(lock));
        start(&waiter, lock_and_unlock, lock);
        AWAIT(waiter.tid != 0);
        if (budgets[i] == 0) {
            AWAIT(is_asleep(waiter.tid));
        } else {
            usleep(50000);
            CHECK(!is_asleep(waiter.tid));
        }
        OK(rlock_any_unlock(lock));
        OK(join(&waiter));
        OK(rlock_any_free(lock));
    }
}
