/* Symbols that only programs linked against an older glibc refer to. */
#include "gate.h"

#ifdef __x86_64__
#define FIRST_VERSION "GLIBC_2.2.5"
#else
#define FIRST_VERSION "GLIBC_2.17"
#endif

#define OLD(name, symbol, parameters)                                                              \
    int name parameters;                                                                           \
    __asm__(".symver " #name ", " #symbol "@" FIRST_VERSION)

OLD(alias_mutex_init, __pthread_mutex_init, (void *, const void *));
OLD(alias_mutex_destroy, __pthread_mutex_destroy, (void *));
OLD(alias_mutex_lock, __pthread_mutex_lock, (void *));
OLD(alias_mutex_trylock, __pthread_mutex_trylock, (void *));
OLD(alias_mutex_unlock, __pthread_mutex_unlock, (void *));
OLD(alias_rwlock_init, __pthread_rwlock_init, (void *, const void *));
OLD(alias_rwlock_destroy, __pthread_rwlock_destroy, (void *));
OLD(alias_rwlock_rdlock, __pthread_rwlock_rdlock, (void *));
OLD(alias_rwlock_tryrdlock, __pthread_rwlock_tryrdlock, (void *));
OLD(alias_rwlock_wrlock, __pthread_rwlock_wrlock, (void *));
OLD(alias_rwlock_trywrlock, __pthread_rwlock_trywrlock, (void *));
OLD(alias_rwlock_unlock, __pthread_rwlock_unlock, (void *));
OLD(alias_once, __pthread_once, (void *, void (*)(void)));
OLD(old_mutex_trylock, pthread_mutex_trylock, (void *));

static struct lock lock;

CASE_IN(GLIBC | PRELOAD, mutex_aliases_and_public_names_share_a_mutex) {
    struct task waiter;
    lock.kind = DEFAULT;
    OK(alias_mutex_init(&lock.mutex, NULL));
    OK(alias_mutex_trylock(&lock.mutex));
    EXPECT(EBUSY, try_acquire(&lock));
    EXPECT(EBUSY, alias_mutex_destroy(&lock.mutex));
    start_blocked(&waiter, visit, &lock);
    OK(alias_mutex_unlock(&lock.mutex));
    OK(join(&waiter));

    OK(acquire(&lock));
    EXPECT(EBUSY, alias_mutex_trylock(&lock.mutex));
    EXPECT(EBUSY, old_mutex_trylock(&lock.mutex));
    start_blocked(&waiter, alias_mutex_lock, &lock.mutex);
    OK(release(&lock));
    OK(join(&waiter));
    OK(release(&lock));
    OK(alias_mutex_destroy(&lock.mutex));
}

CASE_IN(GLIBC | PRELOAD, rwlock_aliases_and_public_names_share_a_rwlock) {
    struct task waiter;
    lock.kind = RWLOCK;
    OK(alias_rwlock_init(&lock.rwlock, NULL));
    OK(alias_rwlock_wrlock(&lock.rwlock));
    EXPECT(EDEADLK, acquire(&lock));
    start_blocked(&waiter, visit_to_read, &lock);
    OK(alias_rwlock_unlock(&lock.rwlock));
    OK(join(&waiter));

    OK(alias_rwlock_rdlock(&lock.rwlock));
    OK(alias_rwlock_tryrdlock(&lock.rwlock));
    EXPECT(EBUSY, alias_rwlock_trywrlock(&lock.rwlock));
    start_blocked(&waiter, visit, &lock);
    OK(release(&lock));
    OK(release(&lock));
    OK(join(&waiter));
    OK(alias_rwlock_destroy(&lock.rwlock));
}

static void count_run(void) {
    lock.guarded++;
}

CASE_IN(GLIBC | PRELOAD, once_alias_and_public_name_share_a_control) {
    static pthread_once_t first = PTHREAD_ONCE_INIT;
    static pthread_once_t second = PTHREAD_ONCE_INIT;
    OK(alias_once(&first, count_run));
    OK(pthread_once(&first, count_run));
    OK(pthread_once(&second, count_run));
    OK(alias_once(&second, count_run));
    CHECK(lock.guarded == 2);
}

OLD(old_cond_init, pthread_cond_init, (void *, const void *));
OLD(old_cond_destroy, pthread_cond_destroy, (void *));
OLD(old_cond_wait, pthread_cond_wait, (void *, void *));
OLD(old_cond_timedwait, pthread_cond_timedwait, (void *, void *, const struct timespec *));
OLD(old_cond_signal, pthread_cond_signal, (void *));
OLD(old_cond_broadcast, pthread_cond_broadcast, (void *));

static int wait_on_old_cond(void *cond) {
    OK(acquire(&lock));
    lock.guarded++;
    CHECK(old_cond_wait(cond, &lock.mutex) == 0);
    return release(&lock);
}

static long waiters_so_far(void) {
    OK(acquire(&lock));
    long count = lock.guarded;
    OK(release(&lock));
    return count;
}

/* The old object is one pointer. It is put last in a page, so that using more of it is a fault. */
static void *new_old_cond(void) {
#ifndef __x86_64__
    skip("this architecture never had the old condition variable");
#endif
    size_t page_size = getpagesize();
    char *pages = map(2 * page_size, MAP_PRIVATE);
    CHECK(mprotect(pages + page_size, page_size, PROT_NONE) == 0);
    return pages + page_size - sizeof(void *);
}

static void use_old_cond(void *cond) {
    struct task waiters[3];
    start(&waiters[0], wait_on_old_cond, cond);
    AWAIT(waiters_so_far() == 1);
    OK(old_cond_signal(cond));
    OK(join(&waiters[0]));

    start_all(waiters, COUNT(waiters), wait_on_old_cond, cond);
    AWAIT(waiters_so_far() == 4);
    OK(old_cond_broadcast(cond));
    join_all(waiters, COUNT(waiters));

    struct timespec deadline = after(CLOCK_REALTIME, MILLISECOND);
    OK(acquire(&lock));
    EXPECT(ETIMEDOUT, old_cond_timedwait(cond, &lock.mutex, &deadline));
    OK(release(&lock));
    OK(old_cond_destroy(cond));
    OK(destroy(&lock));
}

CASE_IN(GLIBC | PRELOAD, old_cond_works_from_zero_bytes) {
    FOR_EACH(&lock, MUTEXES) {
        use_old_cond(new_old_cond());
    }
}

CASE_IN(GLIBC | PRELOAD, old_cond_works_after_init) {
    void *cond = new_old_cond();
    memset(cond, 0xa5, sizeof(void *));
    OK(old_cond_init(cond, NULL));
    init_lock(&lock, DEFAULT);
    use_old_cond(cond);
}
