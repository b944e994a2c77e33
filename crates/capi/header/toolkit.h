/* Static initialisers of the other primitives. */
#define RLOCK_COUNTER_INITIALIZER {{0}}
#define RLOCK_VALUE_INITIALIZER {{0}}
#define RLOCK_WAITGROUP_INITIALIZER {{0}}
#define RLOCK_PARKER_INITIALIZER {{0}}

/* Atomics on the program's own variables, for i32, i64, u32, u64, uptr, ptr and bool.
 *
 * - All are sequentially consistent, and arithmetic wraps around.
 * - They have no error to return, so a pointer must be valid and aligned, as in C11.
 * - _cas returns whether it stored, _compare_exchange the value that it saw, _add and _update the
 *   new value, and the others the old one.
 * - _update calls `change` again whenever another thread gets in between. It must return normally.
 * - A call is compiled inline. A function's address is that of the library's copy.
 */
#define RLOCK_PRIVATE_CAS(p, expected, desired)                                                    \
    __atomic_compare_exchange_n(p, expected, desired, false, __ATOMIC_SEQ_CST, __ATOMIC_SEQ_CST)

#ifdef __cplusplus
extern "C" {
#endif
@ATOMICS@
#ifdef __cplusplus
}
#endif
