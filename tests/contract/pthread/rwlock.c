/* The reader-writer lock, of both kinds. */
#include "locks.h"

static struct lock lock;

CASE(readers_share_and_keep_writers_out) {
    struct task writer;
    FOR_EACH(&lock, RWLOCKS) {
        for (int i = 0; i < 70000; i++) {
            OK(pthread_rwlock_rdlock(&lock.rwlock));
        }
        OK(in_another_thread(visit_to_read, &lock));
        OK(in_another_thread(try_visit_to_read, &lock));
        EXPECT(EBUSY, try_acquire(&lock));
        EXPECT(ETIMEDOUT, in_another_thread(visit_within_a_millisecond, &lock));
        start_blocked(&writer, visit, &lock);
        for (int i = 0; i < 70000; i++) {
            CHECK(lock.guarded == 0);
            OK(release(&lock));
        }
        OK(join(&writer));
        OK(destroy(&lock));
    }
}

static atomic_int readers_inside;

static int read_until_four_are_inside(void *unused) {
    (void)unused;
    OK(pthread_rwlock_rdlock(&lock.rwlock));
    readers_inside++;
    AWAIT(readers_inside == 4);
    return release(&lock);
}

CASE(write_unlock_lets_all_readers_in_together) {
    struct task readers[4];
    FOR_EACH(&lock, RWLOCKS) {
        readers_inside = 0;
        OK(acquire(&lock));
        EXPECT(EBUSY, in_another_thread(try_visit_to_read, &lock));
        start_all_blocked(readers, COUNT(readers), read_until_four_are_inside, NULL);
        EXPECT(0, readers_inside);
        OK(release(&lock));
        join_all(readers, COUNT(readers));
    }
}

CASE(writer_asking_again_is_a_deadlock) {
    struct timespec later = after(CLOCK_REALTIME, HOUR);
    FOR_EACH(&lock, RWLOCKS) {
        OK(acquire(&lock));
        EXPECT(EDEADLK, pthread_rwlock_wrlock(&lock.rwlock));
        EXPECT(EDEADLK, pthread_rwlock_rdlock(&lock.rwlock));
        EXPECT(EDEADLK, acquire_by(&lock, TIMED_CALL, &later));
        EXPECT(EDEADLK, acquire_by(&lock, CLOCK_REALTIME, &later));
        EXPECT(EDEADLK, read_by(&lock, TIMED_CALL, &later));
        EXPECT(EDEADLK, read_by(&lock, CLOCK_REALTIME, &later));
        EXPECT(EBUSY, pthread_rwlock_trywrlock(&lock.rwlock));
        EXPECT(EBUSY, pthread_rwlock_tryrdlock(&lock.rwlock));
        OK(release(&lock));
        OK(visit_to_read(&lock));
        contend(&lock, 3, 1000);
    }
}

static void check_reading_again_passes_a_writer(void) {
    struct task writer;
    OK(pthread_rwlock_rdlock(&lock.rwlock));
    start_blocked(&writer, visit, &lock);
    usleep(10000); /* long enough for any rule against starvation to favour the writer */
    OK(try_visit_to_read(&lock));
    OK(visit_to_read(&lock));
    OK(read_by(&lock, TIMED_CALL, &LONG_AGO));
    OK(release(&lock));
    CHECK(!writer.done);
    OK(release(&lock));
    OK(join(&writer));
}

CASE(reader_reads_again_while_a_writer_waits) {
    lock = (struct lock){.kind = RWLOCK, .rwlock = PTHREAD_RWLOCK_INITIALIZER};
    check_reading_again_passes_a_writer();
}

/* pthread_rwlockattr_setkind_np(3): this kind is ignored, because it allows recursive reads. */
CASE(prefer_writer_kind_behaves_as_the_default) {
    pthread_rwlockattr_t attr;
    OK(pthread_rwlockattr_init(&attr));
    OK(pthread_rwlockattr_setkind_np(&attr, PTHREAD_RWLOCK_PREFER_WRITER_NP));
    lock.kind = RWLOCK;
    OK(pthread_rwlock_init(&lock.rwlock, &attr));
    check_reading_again_passes_a_writer();
}

static int read_guarded(void *unused) {
    (void)unused;
    OK(pthread_rwlock_rdlock(&lock.rwlock));
    int seen = lock.guarded;
    OK(release(&lock));
    return seen;
}

static void check_writer_goes_before_a_later_reader(void) {
    struct task writer;
    struct task reader;
    OK(pthread_rwlock_rdlock(&lock.rwlock));
    start_blocked(&writer, visit, &lock);
    EXPECT(EBUSY, in_another_thread(try_visit_to_read, &lock));
    start_blocked(&reader, read_guarded, NULL);
    OK(release(&lock));
    OK(join(&writer));
    EXPECT(1, join(&reader));
}

CASE(writer_first_kind_holds_back_new_readers) {
    init_lock(&lock, WRITER_FIRST_RWLOCK);
    check_writer_goes_before_a_later_reader();
}

CASE(writer_first_kind_has_a_static_initialiser) {
    lock = (struct lock){.kind = WRITER_FIRST_RWLOCK,
                         .rwlock = PTHREAD_RWLOCK_WRITER_NONRECURSIVE_INITIALIZER_NP};
    check_writer_goes_before_a_later_reader();
}

static int write_within_50_milliseconds(void *unused) {
    (void)unused;
    struct timespec deadline = after(CLOCK_MONOTONIC, 50 * MILLISECOND);
    return acquire_by(&lock, CLOCK_MONOTONIC, &deadline);
}

CASE(readers_behind_a_writer_proceed_when_it_times_out) {
    struct task writer;
    struct task readers[3];
    FOR_EACH(&lock, RWLOCKS) {
        OK(pthread_rwlock_rdlock(&lock.rwlock));
        start(&writer, write_within_50_milliseconds, NULL);
        AWAIT(writer.done || is_asleep(writer.tid));
        start_all(readers, COUNT(readers), visit_to_read, &lock);
        EXPECT(ETIMEDOUT, join(&writer));
        join_all(readers, COUNT(readers));
        OK(release(&lock));
        OK(try_visit(&lock));
    }
}

static int read_within_a_millisecond(void *unused) {
    (void)unused;
    struct timespec deadline = after(CLOCK_MONOTONIC, MILLISECOND);
    return read_by(&lock, CLOCK_MONOTONIC, &deadline);
}

CASE(writer_behind_a_reader_that_timed_out_is_woken) {
    struct task writer;
    FOR_EACH(&lock, RWLOCKS) {
        OK(acquire(&lock));
        start_blocked(&writer, visit, &lock);
        EXPECT(ETIMEDOUT, in_another_thread(read_within_a_millisecond, NULL));
        OK(release(&lock));
        OK(join(&writer));
    }
}

CASE(try_calls_that_overtake_sleepers_leave_none_asleep) {
    struct task readers[2];
    struct task writers[2];
    FOR_EACH(&lock, RWLOCKS) {
        for (int round = 0; round < 48; round++) {
            int reader_count = round % 3;
            int writer_count = round / 3 % 3;
            OK(acquire(&lock));
            start_all_blocked(readers, reader_count, visit_to_read, &lock);
            start_all_blocked(writers, writer_count, visit, &lock);
            OK(release(&lock));
            int result = round % 2 ? try_visit(&lock) : try_visit_to_read(&lock);
            CHECK(result == 0 || result == EBUSY);
            join_all(readers, reader_count);
            join_all(writers, writer_count);
        }
    }
}
