/* The bytes inside the objects that debuggers and compiled programs depend on. */
#include "gate.h"

static int int_at(const volatile void *object, size_t offset) {
    return *(const volatile int *)((const volatile char *)object + offset);
}

enum { OWNER_OFFSET = 8, USERS_OFFSET = 12, TYPE_OFFSET = 16, RWLOCK_KIND_OFFSET = 48 };

static int check_owner_id(void *argument) {
    struct gate *gate = argument;
    pthread_mutex_t *mutex = &gate->lock.mutex;
    for (int call = 0; call < 4; call++) {
        OK(call == 1   ? try_acquire(&gate->lock)
           : call == 2 ? acquire_by(&gate->lock, TIMED_CALL, &LONG_AGO)
                       : acquire(&gate->lock));
        if (call == 3) {
            EXPECT(ETIMEDOUT, pthread_cond_timedwait(&gate->cond, mutex, &LONG_AGO));
        }
        EXPECT(gettid(), int_at(mutex, OWNER_OFFSET));
        EXPECT(1, int_at(mutex, USERS_OFFSET));
        OK(release(&gate->lock));
        EXPECT(0, int_at(mutex, OWNER_OFFSET));
        EXPECT(0, int_at(mutex, USERS_OFFSET));
    }
    return 0;
}

CASE(owner_and_users_are_kept_as_glibc_keeps_them) {
    static struct gate gate;
    struct task waiter;
    FOR_EACH(&gate.lock, MUTEXES) {
        OK(check_owner_id(&gate));
        OK(join_process(start_process(check_owner_id, &gate)));
        OK(acquire(&gate.lock));
        start_blocked(&waiter, check_owner_id, &gate);
        EXPECT(gettid(), int_at(&gate.lock.mutex, OWNER_OFFSET));
        OK(release(&gate.lock));
        OK(join(&waiter));

        start_waiter(&waiter, pass_gate, &gate);
        EXPECT(1, int_at(&gate.lock.mutex, USERS_OFFSET));
        OK(acquire(&gate.lock));
        EXPECT(2, int_at(&gate.lock.mutex, USERS_OFFSET));
        OK(pthread_cond_signal(&gate.cond));
        OK(release(&gate.lock));
        OK(join(&waiter));
        EXPECT(0, int_at(&gate.lock.mutex, USERS_OFFSET));
    }
}

CASE(static_initialisers_have_glibcs_bytes) {
    static const pthread_mutex_t mutexes[] = {
        PTHREAD_MUTEX_INITIALIZER,
        PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP,
        PTHREAD_ERRORCHECK_MUTEX_INITIALIZER_NP,
    };
    for (int type = 0; type < COUNT(mutexes); type++) {
        for (size_t offset = 0; offset < sizeof mutexes[0]; offset += sizeof(int)) {
            int word;
            memcpy(&word, (const char *)&mutexes[type] + offset, sizeof word);
            EXPECT(offset == TYPE_OFFSET ? type : 0, word);
        }
    }
    static const pthread_rwlock_t rwlock = PTHREAD_RWLOCK_WRITER_NONRECURSIVE_INITIALIZER_NP;
    EXPECT(2, int_at(&rwlock, RWLOCK_KIND_OFFSET));
}

static int type_word(int type, int protocol, int sharing, int robustness) {
    pthread_mutexattr_t attr;
    pthread_mutex_t mutex;
    OK(pthread_mutexattr_init(&attr));
    OK(pthread_mutexattr_settype(&attr, type));
    OK(pthread_mutexattr_setprotocol(&attr, protocol));
    OK(pthread_mutexattr_setpshared(&attr, sharing));
    OK(pthread_mutexattr_setrobust(&attr, robustness));
    OK(pthread_mutex_init(&mutex, &attr));
    return int_at(&mutex, TYPE_OFFSET) & 0xff;
}

CASE(init_puts_the_type_and_its_flags_at_offset_16) {
    for (int type = 0; type < 3; type++) {
        EXPECT(type, type_word(type, PTHREAD_PRIO_NONE, 0, 0));
        EXPECT(type + 32, type_word(type, PTHREAD_PRIO_INHERIT, 0, 0));
        EXPECT(type + 64, type_word(type, PTHREAD_PRIO_PROTECT, 0, 0));
        EXPECT(type + 128, type_word(type, PTHREAD_PRIO_NONE, PTHREAD_PROCESS_SHARED, 0));
        EXPECT(type + 16 + 128, type_word(type, PTHREAD_PRIO_NONE, 0, PTHREAD_MUTEX_ROBUST));
    }
}

CASE(adaptive_mutex_has_type_3) {
    static const pthread_mutex_t mutex = PTHREAD_ADAPTIVE_MUTEX_INITIALIZER_NP;
    EXPECT(3, int_at(&mutex, TYPE_OFFSET));
    EXPECT(3, type_word(PTHREAD_MUTEX_ADAPTIVE_NP, PTHREAD_PRIO_NONE, 0, 0));
}

static void check_type_is_a_default_mutex(int type) {
    static struct gate gate = {.lock.kind = DEFAULT};
    memcpy((char *)&gate.lock.mutex + TYPE_OFFSET, &type, sizeof type);
    contend(&gate.lock, 3, 1000);
    check_signal_wakes_a_waiter(&gate);
    OK(acquire(&gate.lock));
    OK(in_another_thread(release, &gate.lock));
    OK(destroy(&gate.lock));
}

/* What a program compiled against glibc's static initialiser holds. */
CASE(type_3_is_a_default_mutex) {
    check_type_is_a_default_mutex(3);
}

CASE(type_512_of_glibcs_explicit_normal_mutex_is_a_default_mutex) {
    check_type_is_a_default_mutex(512);
}

CASE_IN(GLIBC | PRELOAD, free_spin_lock_has_glibcs_value) {
#if defined(__x86_64__) || defined(__i386__)
    const int free_value = 1;
#else
    const int free_value = 0;
#endif
    struct lock lock;
    init_lock(&lock, SPIN);
    EXPECT(free_value, lock.spin);
    OK(visit(&lock));
    EXPECT(free_value, lock.spin);
}

/* The pasted names escape the renaming, so they stay pthread's. */
#ifdef RENAMED_SOURCE
#define CHECK_TWINS(type)                                                                          \
    _Static_assert(sizeof(rlock_##type) == sizeof(pthread_##type), #type);                         \
    _Static_assert(_Alignof(rlock_##type) == _Alignof(pthread_##type), #type)
CHECK_TWINS(mutex_t);
CHECK_TWINS(mutexattr_t);
CHECK_TWINS(cond_t);
CHECK_TWINS(condattr_t);
CHECK_TWINS(rwlock_t);
CHECK_TWINS(rwlockattr_t);
CHECK_TWINS(spinlock_t);
CHECK_TWINS(barrier_t);
CHECK_TWINS(barrierattr_t);
CHECK_TWINS(once_t);
_Static_assert(sizeof(futex_mutex_t) <= 8, "futex_mutex_t");
_Static_assert(sizeof(spin_lock_t) == 4, "spin_lock_t");
#endif
