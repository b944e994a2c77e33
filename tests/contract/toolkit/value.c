/* The atomic value. */
#include "common.h"

#include <sys/resource.h>

/* Whole if every word is the same. */
struct row {
    long words[40];
};

static rlock_value_t value = RLOCK_VALUE_INITIALIZER;

static struct row row_of(long number) {
    struct row row;
    for (int i = 0; i < COUNT(row.words); i++) {
        row.words[i] = number;
    }
    return row;
}

static long number_in(struct row row) {
    struct row whole = row_of(row.words[0]);
    CHECK(memcmp(&row, &whole, sizeof row) == 0);
    return row.words[0];
}

static long load(void) {
    struct row row;
    OK(rlock_value_load(&value, &row, sizeof row));
    return number_in(row);
}

static int store(long number) {
    struct row row = row_of(number);
    return rlock_value_store(&value, &row, sizeof row);
}

CASE(a_value_is_empty_until_its_first_store) {
    struct row one = row_of(1);
    struct row two = row_of(2);
    EXPECT(ENODATA, rlock_value_load(&value, &two, sizeof two));
    EXPECT(ENODATA, rlock_value_swap(&value, &one, &two, sizeof two));
    EXPECT(EAGAIN, rlock_value_cas(&value, "a", "b", 1));
    CHECK(number_in(two) == 2);
    OK(rlock_value_cas(&value, NULL, &one, sizeof one));
    EXPECT(EAGAIN, rlock_value_cas(&value, NULL, &two, sizeof two));
    CHECK(load() == 1);
    OK(rlock_value_destroy(&value));
    OK(rlock_value_store(&value, "a", 1));
    OK(rlock_value_destroy(&value));
}

CASE(swap_and_cas_work_on_the_whole_value) {
    struct row first = row_of(1);
    struct row second = row_of(2);
    memset(&value, 0xff, sizeof value);
    OK(rlock_value_init(&value));
    OK(store(3));
    OK(rlock_value_swap(&value, &first, &second, sizeof first));
    CHECK(load() == 1 && number_in(second) == 3);
    OK(rlock_value_swap(&value, &second, &second, sizeof second));
    CHECK(load() == 3 && number_in(second) == 1);
    second = row_of(3);
    second.words[COUNT(second.words) - 1] = 0;
    EXPECT(EAGAIN, rlock_value_cas(&value, &second, &first, sizeof first));
    CHECK(load() == 3);
}

CASE(another_size_and_null_are_errors_that_change_nothing) {
    const size_t sizes[] = {0, 1, sizeof(struct row) - 1, sizeof(struct row) + 1};
    struct row rows[2] = {row_of(7), row_of(8)};
    EXPECT(EINVAL, rlock_value_store(&value, rows, 0));
    EXPECT(EINVAL, rlock_value_store(&value, rows, SIZE_MAX));
    OK(store(1));
    for (int i = 0; i < COUNT(sizes); i++) {
        EXPECT(EINVAL, rlock_value_load(&value, rows, sizes[i]));
        EXPECT(EINVAL, rlock_value_store(&value, rows, sizes[i]));
        EXPECT(EINVAL, rlock_value_swap(&value, rows, rows, sizes[i]));
        EXPECT(EINVAL, rlock_value_cas(&value, rows, rows, sizes[i]));
    }
    EXPECT(EINVAL, rlock_value_init(NULL));
    EXPECT(EINVAL, rlock_value_destroy(NULL));
    EXPECT(EINVAL, rlock_value_load(NULL, rows, sizeof *rows));
    EXPECT(EINVAL, rlock_value_load(&value, NULL, sizeof *rows));
    EXPECT(EINVAL, rlock_value_store(NULL, rows, sizeof *rows));
    EXPECT(EINVAL, rlock_value_store(&value, NULL, sizeof *rows));
    EXPECT(EINVAL, rlock_value_swap(&value, NULL, rows, sizeof *rows));
    EXPECT(EINVAL, rlock_value_swap(&value, rows, NULL, sizeof *rows));
    EXPECT(EINVAL, rlock_value_cas(&value, rows, NULL, sizeof *rows));
    CHECK(load() == 1 && number_in(rows[0]) == 7);
}

CASE(a_first_store_without_memory_leaves_the_value_empty) {
    const size_t size = 256 << 20;
    void *large = map(size, MAP_PRIVATE);
    CHECK(setrlimit(RLIMIT_AS, &(struct rlimit){2 * size, 2 * size}) == 0);
    EXPECT(ENOMEM, rlock_value_store(&value, large, size));
    OK(store(1));
}

enum { THREADS = 6, STEPS = 20000 };

static int count_up(void *unused) {
    (void)unused;
    struct row zero = row_of(0);
    rlock_value_cas(&value, NULL, &zero, sizeof zero);
    for (int done = 0; done < STEPS;) {
        struct row old = row_of(load());
        struct row next = row_of(old.words[0] + 1);
        done += CALL(rlock_value_cas(&value, &old, &next, sizeof old)) == 0;
    }
    return 0;
}

CASE(no_load_is_torn_and_no_cas_is_lost) {
    in_threads(THREADS, count_up, NULL);
    CHECK(load() == THREADS * STEPS);
}

static int use_in_child(void *unused) {
    (void)unused;
    long number = load();
    CHECK(number == 1 || number == 2);
    OK(store(3));
    return load() != 3;
}

static void fork_and_use(void) {
    CHECK(join_process(start_process(use_in_child, NULL)) == 0);
}

CASE(a_fork_at_any_point_of_a_store_leaves_the_child_a_whole_value) {
    struct row two = row_of(2);
    OK(store(1));
    begin_stepping(1000, fork_and_use);
    int result = rlock_value_store(&value, &two, sizeof two);
    end_stepping();
    OK(result);
    CHECK(load() == 2);
}
