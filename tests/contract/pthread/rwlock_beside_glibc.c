/* glibc's own calls on a reader-writer lock, as a plug-in loaded with RTLD_DEEPBIND makes them. */
#include "slots.h"

#include <dlfcn.h>

static struct lock lock;

typedef int call(void *lock, const struct timespec *deadline);

static call *glibcs(const char *rest) {
    char name[64];
    void *library = dlopen("libc.so.6", RTLD_NOW | RTLD_NOLOAD);
    if (!library) {
        skip("this is not glibc");
    }
    /* In two parts, so that the renamed build leaves the name alone. */
    snprintf(name, sizeof name, "pthread%s%s", "_rwlock_", rest);
    call *function = (call *)dlsym(library, name);
    CHECK(function != NULL);
    return function;
}

/* A timed call gets a millisecond. */
static int in_glibc(const char *name) {
    struct timespec deadline = after(CLOCK_REALTIME, MILLISECOND);
    return glibcs(name)(&lock.rwlock, &deadline);
}

static int visit_in_glibc(void *name) {
    int result = in_glibc(name);
    return result == 0 ? in_glibc("unlock") : result;
}

static int read_within_a_millisecond(void *unused) {
    struct timespec deadline = after(CLOCK_MONOTONIC, MILLISECOND);
    return unused ? EINVAL : read_by(&lock, CLOCK_MONOTONIC, &deadline);
}

CASE(glibc_is_kept_out_by_our_holders) {
    FOR_EACH(&lock, RWLOCKS) {
        for (int round = 0; round < 2; round++) {
            OK(acquire(&lock));
            EXPECT(EBUSY, in_glibc("tryrdlock"));
            EXPECT(EBUSY, in_glibc("trywrlock"));
            EXPECT(EDEADLK, in_glibc("wrlock"));
            EXPECT(ETIMEDOUT, in_another_thread(visit_in_glibc, "timedrdlock"));
            EXPECT(ETIMEDOUT, in_another_thread(visit_in_glibc, "timedwrlock"));
            OK(release(&lock));
            OK(visit_in_glibc("trywrlock"));

            OK(hold_to_read(&lock));
            OK(visit_in_glibc("rdlock"));
            EXPECT(EBUSY, in_glibc("trywrlock"));
            EXPECT(ETIMEDOUT, in_glibc("timedwrlock"));
            OK(release(&lock));
            OK(visit_in_glibc("wrlock"));
        }
    }
}

CASE(we_are_kept_out_by_glibcs_holders) {
    FOR_EACH(&lock, RWLOCKS) {
        OK(in_glibc("wrlock"));
        EXPECT(EBUSY, try_acquire(&lock));
        EXPECT(EBUSY, try_visit_to_read(&lock));
        EXPECT(EDEADLK, acquire(&lock));
        EXPECT(ETIMEDOUT, in_another_thread(visit_within_a_millisecond, &lock));
        EXPECT(ETIMEDOUT, in_another_thread(read_within_a_millisecond, NULL));
        OK(in_glibc("unlock"));
        OK(try_visit_to_read(&lock));

        OK(in_glibc("rdlock"));
        OK(try_visit_to_read(&lock));
        EXPECT(EBUSY, try_acquire(&lock));
        EXPECT(ETIMEDOUT, visit_within_a_millisecond(&lock));
        OK(in_glibc("unlock"));
        OK(try_visit(&lock));
    }
}

CASE(each_side_wakes_the_others_sleepers) {
    struct task waiters[6];
    init_lock(&lock, RWLOCK);
    for (int round = 0; round < 24; round++) {
        bool is_glibcs = round % 2, reads = round / 2 % 2;
        OK(is_glibcs ? in_glibc(reads ? "rdlock" : "wrlock")
           : reads   ? hold_to_read(&lock)
                     : acquire(&lock));
        for (int i = 0; i < COUNT(waiters); i++) {
            bool writes = reads || (i + round / 4) % 3 != 0;
            if ((i + round / 4) % 2) {
                start_blocked(&waiters[i], visit_in_glibc, writes ? "wrlock" : "rdlock");
            } else {
                start_blocked(&waiters[i], writes ? visit : visit_to_read, &lock);
            }
        }
        /* Either side may release a hold, but only rlock wakes those behind its own writer. */
        bool may_cross = is_glibcs || reads;
        OK(may_cross && round / 4 % 2 ? in_glibc("unlock") : release(&lock));
        join_all(waiters, COUNT(waiters));
    }
}

CASE_IN(OURS, glibcs_writer_is_kept_out_by_a_reader_in_a_slot) {
    struct task writer;
    init_lock(&lock, RWLOCK);
    open_slots(&lock);
    OK(hold_to_read(&lock));
    OK(visit_in_glibc("rdlock"));
    EXPECT(EBUSY, in_glibc("trywrlock"));
    start_blocked(&writer, visit_in_glibc, "wrlock");
    OK(release(&lock));
    OK(join(&writer));
    OK(try_visit(&lock));
}

CASE_IN(OURS, next_call_of_ours_closes_the_slots_for_glibcs_writer) {
    struct task writer;
    for (int writes = 0; writes < 2; writes++) {
        init_lock(&lock, RWLOCK);
        open_slots(&lock);
        start_blocked(&writer, visit_in_glibc, "wrlock");
        OK(writes ? visit(&lock) : visit_to_read(&lock));
        OK(join(&writer));
    }
}

static int have_glibc_release_our_write_lock(void *unused) {
    OK(acquire(&lock));
    OK(in_glibc("unlock"));
    return acquire(&lock) || unused != NULL;
}

CASE_IN(OURS, lock_that_glibc_hands_to_nobody_ends_the_program) {
    glibcs("unlock");
    init_lock(&lock, WRITER_FIRST_RWLOCK);
    expect_abort(have_glibc_release_our_write_lock, "prefers writers");
}

enum { THREADS = 6, ROUNDS = 30000 };
static atomic_uint next_seed;
static atomic_long writes;

static int use_both_libraries(void *unused) {
    call *read = glibcs("rdlock"), *write = glibcs("wrlock"), *unlock = glibcs("unlock");
    unsigned seed = next_seed++;
    for (int i = 0; i < ROUNDS; i++) {
        bool is_glibcs = rand_r(&seed) % 3 == 0, reads = rand_r(&seed) % 4 != 0;
        if (i % 64 == 0 && getenv("LD_PRELOAD")) {
            favour_slots(&lock);
        }
        OK(is_glibcs ? (reads ? read : write)(&lock.rwlock, NULL)
           : reads   ? hold_to_read(&lock)
                     : acquire(&lock));
        long seen = *(volatile long *)&lock.guarded;
        if (rand_r(&seed) % 1024 == 0) {
            usleep(1);
        }
        if (!reads) {
            increment_slowly(&lock.guarded);
            writes++;
        }
        EXPECT(seen + !reads, *(volatile long *)&lock.guarded);
        OK(is_glibcs ? unlock(&lock.rwlock, NULL) : release(&lock));
    }
    return unused != NULL;
}

CASE(threads_mix_both_libraries_calls) {
    struct task tasks[THREADS];
    glibcs("unlock");
    init_lock(&lock, RWLOCK);
    start_all(tasks, THREADS, use_both_libraries, NULL);
    for (int i = 0; i < THREADS; i++) {
        /* These reads close the slots, should only glibc's writers be left. */
        AWAIT((try_visit_to_read(&lock), tasks[i].done));
    }
    join_all(tasks, THREADS);
    EXPECT(writes, lock.guarded);
}
