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

/* `step` adds 5 to a variable, in five ways. `mark` sets and clears a bit of the thread's own, and
 * lowers a minimum. `guard` makes a lock of a swap and a store. */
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
        do {                                                                                       \
            seen = CALL(atomic_##name##_load, &name);                                              \
        } while (CALL(atomic_##name##_compare_exchange, &name, seen, seen + 1) != seen);           \
    }                                                                                              \
    static void name##_mark(int index) {                                                           \
        static type bits;                                                                          \
        static type lowest = 1 << 30;                                                              \
        type bit = (type)1 << index;                                                               \
        CALL(atomic_##name##_or, &bits, bit);                                                      \
        CHECK(CALL(atomic_##name##_load, &bits) & bit);                                            \
        CALL(atomic_##name##_and, &bits, ~bit);                                                    \
        CHECK(!(CALL(atomic_##name##_load, &bits) & bit));                                         \
        type lower = CALL(atomic_##name##_load, &lowest) - 1 - index;                              \
        CALL(atomic_##name##_min, &lowest, lower);                                                 \
        CHECK(CALL(atomic_##name##_load, &lowest) <= lower);                                       \
    }                                                                                              \
    static void name##_guard(void) {                                                               \
        static type taken;                                                                         \
        static struct lock guarded;                                                                \
        if (CALL(atomic_##name##_swap, &taken, 1) == 0) {                                          \
            lock_update(&guarded);                                                                 \
            rlock_atomic_##name##_store(&taken, 0);                                                \
        }                                                                                          \
    }                                                                                              \
    static void name##_use(int index) {                                                            \
        name##_step();                                                                             \
        name##_mark(index);                                                                        \
        name##_guard();                                                                            \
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
        CHECK(CALL(atomic_bool_load, &flag));
        CHECK(one_in(2) ? CALL(atomic_bool_cas, &flag, true, false)
                        : CALL(atomic_bool_compare_exchange, &flag, true, false));
    }
    static void *token;
    if (CALL(atomic_ptr_swap, &token, &token) == NULL) {
        CHECK(CALL(atomic_ptr_compare_exchange, &token, &token, NULL) == &token);
    }
    void *seen;
    do {
        seen = CALL(atomic_ptr_load, (void **)&pointer);
    } while (!CALL(atomic_ptr_cas, (void **)&pointer, seen, (void *)((uintptr_t)seen + 1)));
}

static void burst(int index) {
    for (int left = 1 + below(30); left > 0; left--) {
        steps++;
        i32_use(index);
        i64_use(index);
        u32_use(index);
        u64_use(index);
        uptr_use(index);
        step_flag_and_pointer();
        step_counter();
        step_values();
    }
}

static void verify(void) {
    EQUAL(i32, 5 * steps);
    EQUAL(i64, 5 * steps);
    EQUAL(u32, 5 * steps);
    EQUAL(u64, 5 * steps);
    EQUAL(uptr, 5 * steps);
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
    if (one_in(2)) {
        OK(CALL(counter_init, &counter));
        OK(CALL(value_init, &counted));
    }
    WATCH(counted);
    WATCH(swapped);
    OK(CALL(value_store, &counted, zeros, words * sizeof(long)));
    run_team((struct work){.threads = team_size(), .burst = burst, .verify = verify});
    OK(CALL(value_destroy, &counted));
    OK(CALL(value_destroy, &swapped));
}
