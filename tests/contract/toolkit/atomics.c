/* Every atomic, inline and as the library exports it. */
#include "common.h"

#define INLINE(function) function
/* The compiler cannot see through a volatile pointer, so this calls the library's copy. */
#define EXPORTED(function)                                                                         \
    ({                                                                                             \
        __typeof__(function) *volatile pointer_ = function;                                        \
        pointer_;                                                                                  \
    })

#define CHECK_ANY(via, name, type, a, b)                                                           \
    do {                                                                                           \
        /* An access of the wrong width shows in the neighbours. */                                \
        type cells[3] = {b, a, b};                                                                 \
        type *p = &cells[1];                                                                       \
        subject = #via " " #name;                                                                  \
        CHECK(via(rlock_atomic_##name##_load)(p) == a);                                            \
        via(rlock_atomic_##name##_store)(p, b);                                                    \
        CHECK(via(rlock_atomic_##name##_swap)(p, a) == b && *p == a);                              \
        CHECK(!via(rlock_atomic_##name##_cas)(p, b, b) && *p == a);                                \
        CHECK(via(rlock_atomic_##name##_cas)(p, a, b) && *p == b);                                 \
        CHECK(via(rlock_atomic_##name##_compare_exchange)(p, a, a) == b && *p == b);               \
        CHECK(via(rlock_atomic_##name##_compare_exchange)(p, b, a) == b && *p == a);               \
        CHECK(cells[0] == b && cells[2] == b);                                                     \
    } while (0)

#define CHECK_INTEGER(via, name, type, least, most)                                                \
    do {                                                                                           \
        type x = 5;                                                                                \
        type *intrude = &x;                                                                        \
        CHECK_ANY(via, name, type, least, most);                                                   \
        CHECK(via(rlock_atomic_##name##_add)(&x, 2) == 7 && x == 7);                               \
        CHECK(via(rlock_atomic_##name##_fetch_add)(&x, 5) == 7 && x == 12);                        \
        CHECK(via(rlock_atomic_##name##_and)(&x, 10) == 12 && x == 8);                             \
        CHECK(via(rlock_atomic_##name##_or)(&x, 9) == 8 && x == 9);                                \
        CHECK(via(rlock_atomic_##name##_min)(&x, most) == 9 && x == 9);                            \
        CHECK(via(rlock_atomic_##name##_max)(&x, least) == 9 && x == 9);                           \
        CHECK(via(rlock_atomic_##name##_min)(&x, least) == 9 && x == least);                       \
        CHECK(via(rlock_atomic_##name##_max)(&x, most) == least && x == most);                     \
        CHECK(via(rlock_atomic_##name##_add)(&x, 1) == least && x == least);                       \
        x = 3;                                                                                     \
        CHECK(via(rlock_atomic_##name##_update)(&x, double_##name, &intrude) == 20 && x == 20);    \
    } while (0)

/* Doubles a value. On its first call it also writes 10 to the variable, which forces a retry. */
#define DOUBLER(name, type)                                                                        \
    static type double_##name(type old, void *context) {                                           \
        type **intrude = context;                                                                  \
        if (*intrude != NULL) {                                                                    \
            **intrude = 10;                                                                        \
            *intrude = NULL;                                                                       \
        }                                                                                          \
        return 2 * old;                                                                            \
    }
DOUBLER(i32, int32_t)
DOUBLER(i64, int64_t)
DOUBLER(u32, uint32_t)
DOUBLER(u64, uint64_t)
DOUBLER(uptr, uintptr_t)

typedef void *pointer;

#define CHECK_ALL(via)                                                                             \
    CHECK_INTEGER(via, i32, int32_t, INT32_MIN, INT32_MAX);                                        \
    CHECK_INTEGER(via, i64, int64_t, INT64_MIN, INT64_MAX);                                        \
    CHECK_INTEGER(via, u32, uint32_t, 0, UINT32_MAX);                                              \
    CHECK_INTEGER(via, u64, uint64_t, 0, UINT64_MAX);                                              \
    CHECK_INTEGER(via, uptr, uintptr_t, 0, UINTPTR_MAX);                                           \
    CHECK_ANY(via, ptr, pointer, NULL, &subject);                                                  \
    CHECK_ANY(via, bool, bool, false, true)

CASE(inline_atomics_return_and_store_the_right_values) {
    CHECK_ALL(INLINE);
}

CASE(exported_atomics_return_and_store_the_right_values) {
    CHECK_ALL(EXPORTED);
}

enum { THREADS = 4, ROUNDS = 200000 };

static int64_t increment(int64_t old, void *context) {
    (void)context;
    return old + 1;
}

static int add_in_four_ways(void *total) {
    for (int i = 0; i < ROUNDS; i++) {
        rlock_atomic_i64_add(total, 1);
        rlock_atomic_i64_update(total, increment, NULL);
        EXPORTED(rlock_atomic_i64_add)(total, 1);
        EXPORTED(rlock_atomic_i64_update)(total, increment, NULL);
        /* These change nothing, unless they write back a stale value. */
        rlock_atomic_i64_max(total, 0);
        rlock_atomic_i64_min(total, INT64_MAX);
    }
    return 0;
}

CASE(inline_and_exported_atomics_lose_no_update_together) {
    int64_t total = 0;
    in_threads(THREADS, add_in_four_ways, &total);
    CHECK(total == 4 * THREADS * ROUNDS);
}
