/* The reader-writer lock while its readers use slots. These cases know three things about its
 * bytes: the bit for open slots, the hint that makes a reader open them, and the table's address. */
#include "locks.h"
#include "stepping.h"

#include <dlfcn.h>

enum { OPEN_BYTE = 7, OPEN_BIT = 0x40, HINT_BYTE = 15, STEPS = 120 };

static struct lock lock;

static bool is_open(struct lock *lock) {
    return ((atomic_uchar *)&lock->rwlock)[OPEN_BYTE] & OPEN_BIT;
}

static void favour_slots(struct lock *lock) {
    ((atomic_uchar *)&lock->rwlock)[HINT_BYTE] = 0xff;
}

/* A reader that changes CPU during its hold closes the slots, so this thread stays on one. */
static void open_slots(struct lock *lock) {
    pin_to_one_cpu();
    favour_slots(lock);
    OK(visit_to_read(lock));
    CHECK(is_open(lock));
}

static int hold_to_read(void *lock) {
    return pthread_rwlock_rdlock(&((struct lock *)lock)->rwlock);
}

/* Opens and closes the slots, which would count a reader that was left in one. */
static void check_free(struct lock *lock) {
    open_slots(lock);
    OK(try_visit(lock));
    EXPECT(EPERM, release(lock));
}

static int two_cpus[2];

static void find_two_cpus(void) {
    cpu_set_t cpus;
    CHECK(sched_getaffinity(0, sizeof cpus, &cpus) == 0);
    if (CPU_COUNT(&cpus) < 2) {
        skip("needs two processors");
    }
    for (int cpu = 0, found = 0; found < 2; cpu++) {
        if (CPU_ISSET(cpu, &cpus)) {
            two_cpus[found++] = cpu;
        }
    }
}

static void move_to(int cpu) {
    cpu_set_t cpus;
    CPU_ZERO(&cpus);
    CPU_SET(cpu, &cpus);
    CHECK(sched_setaffinity(0, sizeof cpus, &cpus) == 0);
}

static atomic_bool seen_open;

static int read_until_open(void *unused) {
    (void)unused;
    while (!seen_open) {
        OK(visit_to_read(&lock));
    }
    return 0;
}

CASE_IN(OURS, slots_open_for_racing_readers_and_stay_closed_after_many_writes) {
    struct task readers[4];
    find_two_cpus();
    init_lock(&lock, RWLOCK);
    start_all(readers, COUNT(readers), read_until_open, NULL);
    AWAIT(is_open(&lock));
    seen_open = true;
    join_all(readers, COUNT(readers));
    for (int i = 0; i < 20000; i++) {
        OK(visit(&lock));
        OK(visit_to_read(&lock));
    }
    CHECK(!is_open(&lock));
}

CASE_IN(OURS, reader_in_a_slot_does_not_write_the_lock) {
    struct lock *mapped = map(sizeof *mapped, MAP_PRIVATE);
    init_lock(mapped, RWLOCK);
    open_slots(mapped);
    CHECK(mprotect(mapped, sizeof *mapped, PROT_READ) == 0);
    OK(visit_to_read(mapped));
    OK(in_another_thread(try_visit_to_read, mapped));
}

CASE_IN(OURS, each_cpu_has_a_slot_whatever_the_thread) {
#if !defined(__x86_64__)
    skip("without rseq, slots go by thread here");
#endif
    struct lock *mapped = map(sizeof *mapped, MAP_PRIVATE);
    find_two_cpus();
    init_lock(mapped, RWLOCK);
    open_slots(mapped);
    CHECK(mprotect(mapped, sizeof *mapped, PROT_READ) == 0);
    for (int i = 0; i < 4; i++) {
        move_to(two_cpus[i % 2]);
        OK(i < 2 ? hold_to_read(mapped) : release(mapped));
    }
}

CASE_IN(OURS, reader_that_has_changed_cpu_lets_a_writer_in) {
    find_two_cpus();
    for (int from = 0; from < 2; from++) {
        init_lock(&lock, RWLOCK);
        open_slots(&lock);
        move_to(two_cpus[from]);
        OK(hold_to_read(&lock));
        move_to(two_cpus[1 - from]);
        OK(release(&lock));
        check_free(&lock);
    }
}

CASE_IN(OURS, writer_sleeps_behind_a_reader_in_a_slot) {
    struct task writer;
    FOR_EACH(&lock, RWLOCKS) {
        open_slots(&lock);
        OK(hold_to_read(&lock));
        start_blocked(&writer, visit, &lock);
        EXPECT(lock.kind == RWLOCK ? 0 : EBUSY, try_visit_to_read(&lock));
        OK(release(&lock));
        OK(join(&writer));
        check_free(&lock);
    }
}

CASE_IN(OURS, try_and_timed_writers_fail_only_if_a_slot_is_in_use) {
    FOR_EACH(&lock, RWLOCKS) {
        for (int timed = 0; timed < 2; timed++) {
            open_slots(&lock);
            OK(timed ? acquire_by(&lock, TIMED_CALL, &LONG_AGO) : try_acquire(&lock));
            OK(release(&lock));
            OK(hold_to_read(&lock));
            CHECK(is_open(&lock));
            EXPECT(timed ? ETIMEDOUT : EBUSY,
                   timed ? acquire_by(&lock, TIMED_CALL, &LONG_AGO) : try_acquire(&lock));
            OK(release(&lock));
        }
        check_free(&lock);
    }
}

CASE_IN(OURS, unlocking_a_free_lock_with_open_slots_is_refused) {
    init_lock(&lock, RWLOCK);
    open_slots(&lock);
    EXPECT(EPERM, release(&lock));
    check_free(&lock);
}

/* Many threads on one CPU, and more locks than columns. Each thread exits with its read locks. */
enum { CROWD = 150, LOCKS = 20 };
static struct lock locks[LOCKS];

static int hold_all(void *unused) {
    (void)unused;
    for (int i = 0; i < LOCKS; i++) {
        OK(hold_to_read(&locks[i]));
    }
    return 0;
}

CASE_IN(OURS, read_locks_in_shared_slots_are_released_by_another_thread) {
    for (int i = 0; i < LOCKS; i++) {
        init_lock(&locks[i], RWLOCK);
        open_slots(&locks[i]);
    }
    in_threads(CROWD, hold_all, NULL);
    for (int i = 0; i < LOCKS; i++) {
        for (int left = CROWD; left > 0; left--) {
            if (left == 1 + i) {
                EXPECT(EBUSY, try_acquire(&locks[i]));
            }
            OK(release(&locks[i]));
        }
        check_free(&locks[i]);
    }
}

CASE_IN(OURS, new_lock_inherits_no_reader_from_its_address) {
    init_lock(&lock, RWLOCK);
    open_slots(&lock);
    OK(hold_to_read(&lock));
    memset(&lock.rwlock, 0, sizeof lock.rwlock);
    check_free(&lock);
}

CASE_IN(OURS, copy_of_a_free_lock_is_a_lock_of_its_own) {
    init_lock(&lock, RWLOCK);
    open_slots(&lock);
    struct lock copy = lock;
    OK(hold_to_read(&lock));
    OK(try_visit(&copy));
    EXPECT(EBUSY, try_acquire(&lock));
}

CASE_IN(OURS, child_releases_a_read_lock_that_is_in_its_parents_slot) {
    init_lock(&lock, RWLOCK);
    open_slots(&lock);
    OK(hold_to_read(&lock));
    pid_t child = fork_child();
    if (child == 0) {
        OK(release(&lock));
        contend(&lock, 3, 200);
        _exit(0);
    }
    OK(join_process(child));
    EXPECT(EBUSY, try_acquire(&lock));
}

static struct lock *guarded;
static void (*on_write)(void);

static void unprotect_and_act(int number) {
    int saved_errno = errno;
    (void)number;
    CHECK(mprotect(guarded, sizeof *guarded, PROT_READ | PROT_WRITE) == 0);
    on_write();
    errno = saved_errno;
}

/* Calls `action`, in a signal handler, just before the next write to `guarded`. */
static void before_the_next_write(void (*action)(void)) {
    on_write = action;
    CHECK(signal(SIGSEGV, unprotect_and_act) != SIG_ERR);
    CHECK(mprotect(guarded, sizeof *guarded, PROT_READ) == 0);
}

static void release_guarded(void) {
    OK(release(guarded));
}

CASE_IN(OURS, two_unlocks_that_race_for_the_count_leave_no_token_in_a_slot) {
    guarded = map(sizeof *guarded, MAP_PRIVATE);
    find_two_cpus();
    init_lock(guarded, RWLOCK);
    move_to(two_cpus[0]);
    open_slots(guarded);
    OK(hold_to_read(guarded));
    OK(hold_to_read(guarded));
    move_to(two_cpus[1]);
    before_the_next_write(release_guarded);
    OK(release(guarded));
    lock = *guarded;
    OK(hold_to_read(&lock));
    EXPECT(EBUSY, try_acquire(&lock));
}

static pid_t forked;

static void fork_here(void) {
    forked = fork_child();
}

CASE_IN(OURS, writer_goes_on_in_the_child_of_a_signal_handler) {
    guarded = map(sizeof *guarded, MAP_PRIVATE);
    FOR_EACH(guarded, RWLOCKS) {
        /* The first wait in a process writes the lock before it reserves a turn. */
        for (int round = 0; round < 2; round++) {
            open_slots(guarded);
            if (round == 1) {
                before_the_next_write(fork_here);
            }
            OK(visit(guarded));
        }
        OK(try_visit(guarded));
        if (forked == 0) {
            _exit(0);
        }
        OK(join_process(forked));
    }
}

/* The cases below interrupt a call after each of its instructions. */

static int step;
static int chosen_step;
static volatile bool handler_holds;

static void try_to_write_at_the_chosen_step(void) {
    if (step++ == chosen_step) {
        handler_holds = try_acquire(&lock) == 0;
    }
}

CASE_IN(OURS, writer_that_interrupts_a_claim_excludes_it_or_fails) {
    init_lock(&lock, RWLOCK);
    for (chosen_step = 0; chosen_step < STEPS; chosen_step++) {
        open_slots(&lock);
        step = 0;
        handler_holds = false;
        begin_stepping(chosen_step + 1, try_to_write_at_the_chosen_step);
        int result = pthread_rwlock_tryrdlock(&lock.rwlock);
        end_stepping();
        EXPECT(handler_holds ? EBUSY : 0, result);
        OK(release(&lock));
        check_free(&lock);
    }
}

static void read_and_keep_it_at_the_chosen_step(void) {
    if (step++ == chosen_step) {
        handler_holds = pthread_rwlock_tryrdlock(&lock.rwlock) == 0;
    }
}

CASE_IN(OURS, reader_that_interrupts_the_closer_excludes_it_or_fails) {
    init_lock(&lock, RWLOCK);
    for (chosen_step = 0; chosen_step < 8 * STEPS; chosen_step += 1 + chosen_step / STEPS * 7) {
        open_slots(&lock);
        step = 0;
        handler_holds = false;
        begin_stepping(chosen_step + 1, read_and_keep_it_at_the_chosen_step);
        int result = pthread_rwlock_trywrlock(&lock.rwlock);
        end_stepping();
        EXPECT(handler_holds ? EBUSY : 0, result);
        OK(release(&lock));
        check_free(&lock);
    }
}

static int reuse_in_child(void *unused) {
    (void)unused;
    OK(release(&lock));
    favour_slots(&lock);
    OK(visit_to_read(&lock));
    return try_visit(&lock);
}

/* The child never returns to the interrupted reader, just as it would lose another thread. */
static void fork_under_the_write_lock(void) {
    try_to_write_at_the_chosen_step();
    if (handler_holds && step % 4 == 0 && step < chosen_step + 24) {
        OK(join_process(start_process(reuse_in_child, NULL)));
    }
}

CASE_IN(OURS, child_counts_no_claim_that_came_too_late) {
    init_lock(&lock, RWLOCK);
    for (chosen_step = 0; chosen_step < STEPS; chosen_step += 4) {
        open_slots(&lock);
        step = 0;
        handler_holds = false;
        begin_stepping(chosen_step + 24, fork_under_the_write_lock);
        pthread_rwlock_tryrdlock(&lock.rwlock);
        end_stepping();
        OK(release(&lock));
    }
}

static int release_and_write_in_child(void *unused) {
    (void)unused;
    if (step % 2 == 0) {
        EXPECT(EBUSY, try_acquire(&lock));
    }
    OK(release(&lock));
    OK(try_visit(&lock));
    EXPECT(EPERM, release(&lock));
    return 0;
}

/* Forks whenever the word changes, and now and then during the scans. */
static void fork_during_the_close(void) {
    static uint64_t last_word;
    uint64_t word = *(volatile uint64_t *)&lock.rwlock;
    if (word != last_word || ++step % 37 == 0) {
        OK(join_process(start_process(release_and_write_in_child, NULL)));
    }
    last_word = word;
}

CASE_IN(OURS, child_finishes_a_close_that_its_parent_had_begun) {
    init_lock(&lock, RWLOCK);
    for (int shift = 0; shift < 3; shift++) {
        open_slots(&lock);
        OK(hold_to_read(&lock));
        step = 12 * shift;
        begin_stepping(20 * STEPS, fork_during_the_close);
        int result = pthread_rwlock_trywrlock(&lock.rwlock);
        end_stepping();
        EXPECT(EBUSY, result);
        OK(release(&lock));
        check_free(&lock);
    }
}

static int call(void *library, const char *name) {
    int (*function)(void *) = dlsym(library, name);
    CHECK(function != NULL);
    return function(&lock.rwlock);
}

/* test_linking.py runs this, with two copies of librlock.so. */
CASE_IN(BY_NAME, slots_outlive_the_copy_that_opened_them) {
    void *first = dlopen(getenv("FIRST"), RTLD_NOW);
    void *second = dlopen(getenv("SECOND"), RTLD_NOW);
    CHECK(first != NULL && second != NULL && first != second);
    pin_to_one_cpu();
    favour_slots(&lock);
    OK(call(first, "rlock_rwlock_rdlock"));
    CHECK(is_open(&lock));
    CHECK(dlclose(first) == 0);
    CHECK(dlopen(getenv("FIRST"), RTLD_NOW | RTLD_NOLOAD) == NULL);
    EXPECT(EBUSY, call(second, "rlock_rwlock_trywrlock"));
    OK(call(second, "rlock_rwlock_rdlock"));
    CHECK(is_open(&lock));
    OK(call(second, "rlock_rwlock_unlock"));
    OK(call(second, "rlock_rwlock_unlock"));
    OK(call(second, "rlock_rwlock_trywrlock"));
}
