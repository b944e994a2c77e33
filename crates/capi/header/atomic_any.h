
RLOCK_PRIVATE_INLINE
TYPE rlock_atomic_NAME_load(TYPE const *p) {
    return __atomic_load_n(p, __ATOMIC_SEQ_CST);
}
RLOCK_PRIVATE_INLINE
void rlock_atomic_NAME_store(TYPE *p, TYPE value) {
    __atomic_store_n(p, value, __ATOMIC_SEQ_CST);
}
RLOCK_PRIVATE_INLINE
TYPE rlock_atomic_NAME_swap(TYPE *p, TYPE value) {
    return __atomic_exchange_n(p, value, __ATOMIC_SEQ_CST);
}
RLOCK_PRIVATE_INLINE
bool rlock_atomic_NAME_cas(TYPE *p, TYPE expected, TYPE desired) {
    return RLOCK_PRIVATE_CAS(p, &expected, desired);
}
RLOCK_PRIVATE_INLINE
TYPE rlock_atomic_NAME_compare_exchange(TYPE *p, TYPE expected, TYPE desired) {
    (void)RLOCK_PRIVATE_CAS(p, &expected, desired);
    return expected;
}
