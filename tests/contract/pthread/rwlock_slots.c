/* The reader-writer lock while its readers use slots. */
#include "slots.h"
#include "stepping.h"

#include <dlfcn.h>

enum { STEPS = 120 };

static struct lock lock;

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
    extern const unsigned __rseq_size __attribute__((weak));
    if (!&__rseq_size || !__rseq_size) {
        skip("without rseq, slots go by thread");
    }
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
    OK(hold_to_read(&copy));
    EXPECT(EBUSY, try_acquire(&copy));
    OK(try_visit(&lock));
    OK(release(&copy));
    open_slots(&lock);
    OK(hold_to_read(&lock));
    OK(try_visit(&copy));
    EXPECT(EBUSY, try_acquire(&lock));
}

static int move_while_read_and_write(void *unused) {
    open_slots(&lock);
    OK(hold_to_read(&lock));
    struct lock moved = lock;
    return try_acquire(&moved) || unused != NULL;
}

CASE_IN(OURS, lock_that_moved_away_from_its_reader_ends_the_program) {
    init_lock(&lock, RWLOCK);
    expect_abort(move_while_read_and_write, "moved");
}

static struct lock *shared;

static int write_shared(void *unused) {
    return try_acquire(shared) || unused != NULL;
}

static int open_shared(void *unused) {
    open_slots(shared);
    return unused != NULL;
}

static int become_the_next_run(void *unused) {
    return execl("/proc/self/exe", "rwlock_slots", "use_the_saved_lock", NULL) || unused != NULL;
}

enum { SAVED_FILE = 100 };

CASE_IN(BY_NAME, use_the_saved_lock) {
    shared = mmap(NULL, sizeof *shared, PROT_READ | PROT_WRITE, MAP_SHARED, SAVED_FILE, 0);
    CHECK(shared != MAP_FAILED);
    OK(visit_to_read(shared));
    shared->guarded++;
    OK(visit(shared));
}

CASE_IN(OURS, saved_lock_serves_the_next_run_or_ends_it) {
    CHECK(dup2(memfd_create("lock", 0), SAVED_FILE) == SAVED_FILE);
    CHECK(ftruncate(SAVED_FILE, sizeof *shared) == 0);
    shared = mmap(NULL, sizeof *shared, PROT_READ | PROT_WRITE, MAP_SHARED, SAVED_FILE, 0);
    init_lock(shared, RWLOCK);
    open_slots(shared);
    expect_abort(become_the_next_run, "saved");
    EXPECT(1, shared->guarded);
    OK(visit(shared));
    OK(join_process(start_process(become_the_next_run, NULL)));
    EXPECT(4, shared->guarded);
}

CASE_IN(OURS, parent_does_not_write_past_slots_that_its_child_opened) {
    shared = map(sizeof *shared, MAP_SHARED);
    init_lock(shared, RWLOCK);
    OK(join_process(start_process(open_shared, NULL)));
    OK(visit_to_read(shared));
    expect_abort(write_shared, "_PROCESS_SHARED");
}

static int write_once_the_parent_reads(void *unused) {
    AWAIT(((volatile struct lock *)shared)->guarded != 0);
    expect_abort(write_shared, "_PROCESS_SHARED");
    return unused != NULL;
}

CASE_IN(OURS, child_does_not_write_past_a_reader_in_its_parents_slot) {
    shared = map(sizeof *shared, MAP_SHARED);
    for (int opens_first = 0; opens_first < 2; opens_first++) {
        init_lock(shared, RWLOCK);
        if (opens_first) {
            open_slots(shared);
        }
        pid_t child = start_process(write_once_the_parent_reads, NULL);
        open_slots(shared);
        OK(hold_to_read(shared));
        shared->guarded = 1;
        OK(join_process(child));
        OK(release(shared));
        OK(try_visit(shared));
    }
}

/* Each generation opens a lock of its own, as far as it may, and the last writes to them all. */
static int fork_on(void *depth) {
    struct lock *own = depth;
    init_lock(own, RWLOCK);
    favour_slots(own);
    OK(visit_to_read(own));
    if (own + 1 < locks + LOCKS) {
        return join_process(start_process(fork_on, own + 1));
    }
    for (int i = 0; i < LOCKS; i++) {
        OK(try_visit(&locks[i]));
    }
    return 0;
}

CASE_IN(OURS, descendants_write_to_private_locks_whose_slots_were_open) {
    pin_to_one_cpu();
    for (int forks = 0; forks < 3; forks++) {
        OK(fork_on(locks));
        CHECK(is_open(&locks[0]));
    }
}

CASE_IN(OURS, parent_goes_on_using_slots_after_a_fork) {
    shared = map(sizeof *shared, MAP_PRIVATE);
    init_lock(shared, RWLOCK);
    open_slots(shared);
    OK(join_process(start_process(write_shared, NULL)));
    OK(visit_to_read(shared));
    CHECK(mprotect(shared, sizeof *shared, PROT_READ) == 0);
    OK(visit_to_read(shared));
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
        open_slots(guarded);
        before_the_next_write(fork_here);
        OK(visit(guarded));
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
