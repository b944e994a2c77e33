/* The atomics, the counter and the value: no lost update, and no torn read. */
#include "../soak.h"

enum { MOST_WORDS = 24 };

static atomic_long steps;

static rlock_counter_t counter;
static atomic_long collected;

static rlock_value_t counted; /* every word is the number of steps */
static rlock_value_t swapped; /* every word is the same */
static size_t words;

static bool flag;
static char *pointer;

/* Adds 4 to a variable, in four ways. */
#define ADDER(name, type)                                                                          \
    static type name;                                                                              \
    static type name##_next(type old, void *unused) {                                              \
        (void)unused;                                                                              \
        return old + 1;                                                                            \
    }                                                                                              \
    static void name##_step(void) {                                                                \
        type seen = CALL(atomic_##name##_add, &name, 1);                                           \
        CHECK(CALL(atomic_##name##_fetch_add, &name, 1) >= seen);                                  \
        CHECK(CALL(atomic_##name##_max, &name, seen) > seen);                                      \
        CALL(atomic_##name##_update, &name, name##_next, NULL);                                    \
        do {                                                                                       \
            seen = CALL(atomic_##name##_load, &name);                                              \
        } while (!CALL(atomic_##name##_cas, &name, seen, seen + 1));                               \
    }

ADDER(i32, int32_t)
ADDER(i64, int64_t)
ADDER(u32, uint32_t)
ADDER(u64, uint64_t)
ADDER(uptr, uintptr_t)

static void fill(long *value, long word) {
    for (size_t i = 0; i < words; i++) {
        value[i] = word;
    }
}

static long word_of(const long *value) {
    for (size_t i = 1; i < words; i++) {
        EQUAL(value[i], value[0]);
    }
    return value[0];
}

static void step_values(void) {
    long old[MOST_WORDS];
    long new[MOST_WORDS];
    size_t size = words * sizeof(long);
    int result;
    do {
        OK(CALL(value_load, &counted, old, size));
        fill(new, word_of(old) + 1);
        result = CALL(value_cas, &counted, old, new, size);
    } while (result == EAGAIN);
    OK(result);
    OK(CALL(value_store, &swapped, new, size));
    OK(CALL(value_swap, &swapped, old, old, size));
    word_of(old);
}

static void step_counter(void) {
    OK(CALL(counter_add, &counter, 1));
    if (one_in(16)) {
        int64_t sum;
        OK(CALL(counter_reset, &counter, &sum));
        collected += sum;
    }
}

static void step_flag_and_pointer(void) {
    if (!CALL(atomic_bool_swap, &flag, true)) {
        CHECK(CALL(atomic_bool_cas, &flag, true, false));
    }
    void *seen;
    do {
        seen = CALL(atomic_ptr_load, (void **)&pointer);
    } while (!CALL(atomic_ptr_cas, (void **)&pointer, seen, (void *)((uintptr_t)seen + 1)));
}

static void burst(int index) {
    (void)index;
    for (int left = 1 + below(30); left > 0; left--) {
        steps++;
        i32_step();
        i64_step();
        u32_step();
        u64_step();
        uptr_step();
        step_flag_and_pointer();
        step_counter();
        step_values();
    }
}

static void verify(void) {
    EQUAL(i32, 4 * steps);
    EQUAL(i64, 4 * steps);
    EQUAL(u32, 4 * steps);
    EQUAL(u64, 4 * steps);
    EQUAL(uptr, 4 * steps);
    EQUAL((uintptr_t)pointer, steps);
    int64_t sum;
    OK(CALL(counter_sum, &counter, &sum));
    EQUAL(sum + collected, steps);
    long value[MOST_WORDS];
    OK(CALL(value_load, &counted, value, words * sizeof(long)));
    EQUAL(word_of(value), steps);
}

void soak_values(void) {
    static const long zeros[MOST_WORDS];
    words = 1 + below(one_in(2) ? 4 : MOST_WORDS);
    WATCH(counted);
    WATCH(swapped);
    OK(CALL(value_store, &counted, zeros, words * sizeof(long)));
    run_team((struct work){.threads = team_size(), .burst = burst, .verify = verify});
    OK(CALL(value_destroy, &counted));
    OK(CALL(value_destroy, &swapped));
}
