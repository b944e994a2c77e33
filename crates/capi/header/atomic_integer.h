RLOCK_PRIVATE_INLINE
TYPE rlock_atomic_NAME_add(TYPE *p, TYPE amount) {
    return __atomic_add_fetch(p, amount, __ATOMIC_SEQ_CST);
}
RLOCK_PRIVATE_INLINE
TYPE rlock_atomic_NAME_fetch_add(TYPE *p, TYPE amount) {
    return __atomic_fetch_add(p, amount, __ATOMIC_SEQ_CST);
}
RLOCK_PRIVATE_INLINE
TYPE rlock_atomic_NAME_and(TYPE *p, TYPE mask) {
    return __atomic_fetch_and(p, mask, __ATOMIC_SEQ_CST);
}
RLOCK_PRIVATE_INLINE
TYPE rlock_atomic_NAME_or(TYPE *p, TYPE mask) {
    return __atomic_fetch_or(p, mask, __ATOMIC_SEQ_CST);
}
RLOCK_PRIVATE_INLINE
TYPE rlock_atomic_NAME_min(TYPE *p, TYPE value) {
    TYPE old = rlock_atomic_NAME_load(p);
    while (!RLOCK_PRIVATE_CAS(p, &old, value < old ? value : old)) {
    }
    return old;
}
RLOCK_PRIVATE_INLINE
TYPE rlock_atomic_NAME_max(TYPE *p, TYPE value) {
    TYPE old = rlock_atomic_NAME_load(p);
    while (!RLOCK_PRIVATE_CAS(p, &old, value > old ? value : old)) {
    }
    return old;
}
RLOCK_PRIVATE_INLINE
TYPE rlock_atomic_NAME_update(
    TYPE *p, TYPE (*change)(TYPE old, void *context), void *context) {
    TYPE old = rlock_atomic_NAME_load(p);
    TYPE desired;
    do {
        desired = change(old, context);
    } while (!RLOCK_PRIVATE_CAS(p, &old, desired));
    return desired;
}
