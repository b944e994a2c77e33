/* Which code answers to pthread's symbols, old and new. */
#include "gate.h"

#include <dlfcn.h>

static const char *const CALLS[] = {
    "mutex_init",      "mutex_destroy",    "mutex_lock",         "mutex_trylock",
    "mutex_timedlock", "mutex_clocklock",  "mutex_unlock",       "cond_init",
    "cond_destroy",    "cond_wait",        "cond_timedwait",     "cond_clockwait",
    "cond_signal",     "cond_broadcast",   "rwlock_init",        "rwlock_destroy",
    "rwlock_rdlock",   "rwlock_tryrdlock", "rwlock_timedrdlock", "rwlock_clockrdlock",
    "rwlock_wrlock",   "rwlock_trywrlock", "rwlock_timedwrlock", "rwlock_clockwrlock",
    "rwlock_unlock",
};

static void *find(void *handle, const char *call) {
    char name[64];
    snprintf(name, sizeof name, "pthread_%s", call);
    subject = call;
    void *function = dlsym(handle, name);
    CHECK(function != NULL);
    return function;
}

CASE_IN(PRELOAD, preload_library_takes_each_family_whole) {
    for (int i = 0; i < COUNT(CALLS); i++) {
        Dl_info info;
        CHECK(dladdr(find(RTLD_DEFAULT, CALLS[i]), &info) != 0);
        CHECK(strstr(info.dli_fname, "librlock_preload") != NULL);
    }
}

/* As a program that was linked before glibc 2.34 refers to them. */
#ifdef __x86_64__
__asm__(".symver old_sem_post, sem_post@GLIBC_2.2.5");
#else
__asm__(".symver old_sem_post, sem_post@GLIBC_2.17");
#endif
__asm__(".symver old_mtx_lock, mtx_lock@GLIBC_2.28");
int old_sem_post(void *);
int old_mtx_lock(void *);

/* libc would crash. */
CASE_IN(PRELOAD, old_versions_of_semaphore_and_c11_calls_are_ours) {
    CHECK(old_sem_post(NULL) == -1 && errno == EINVAL);
    CHECK(old_mtx_lock(NULL) != 0);
}

/* Overwrites the start of a function, in this process's copy of its library, with a trap. */
static void disable(void *function) {
    size_t page_size = getpagesize();
    void *page = (void *)((uintptr_t)function & -page_size);
    if (mprotect(page, page_size, PROT_READ | PROT_WRITE | PROT_EXEC) != 0) {
        skip("code cannot be made writable");
    }
#ifdef __x86_64__
    memset(function, 0xcc, 1);
#else
    memset(function, 0, 4);
#endif
    __builtin___clear_cache(function, (char *)function + 4);
}

CASE_IN(RENAMED_AND_PRELOAD, preloading_leaves_the_baseline_to_the_system) {
#ifdef RENAMED_SOURCE
    disable(dlsym(RTLD_DEFAULT, "mtx_lock"));
    disable(dlsym(RTLD_DEFAULT, "mtx_trylock"));
    disable(dlsym(RTLD_DEFAULT, "mtx_unlock"));
    rlock_any_t *baseline = rlock_any_new("pthread");
    OK(rlock_any_lock(baseline));
    EXPECT(EBUSY, rlock_any_trylock(baseline));
    OK(rlock_any_unlock(baseline));
#endif
}

static struct lock locks[COUNT(KIND_NAMES)];
static int lock_count;
static struct gate gate;
static atomic_bool glibc_disabled;

static int use_everything(void *unused) {
    (void)unused;
    AWAIT(glibc_disabled);
    for (struct lock *lock = locks; lock < locks + lock_count; lock++) {
        for (int i = 0; i < 20; i++) {
            OK(acquire(lock));
            usleep(100);
            OK(release(lock));
            try_visit(lock);
            visit_within_a_millisecond(lock);
            if (lock->kind & RWLOCKS) {
                OK(visit_to_read(lock));
            }
        }
    }
    EXPECT(ETIMEDOUT, pass_gate_by(&gate, TIMED_CALL, &LONG_AGO));
    return 0;
}

static int use_everything_and_wait(void *unused) {
    OK(use_everything(unused));
    return pass_gate(&gate);
}

CASE_IN(OURS, private_objects_never_reach_glibcs_code) {
    struct task other;
    void *libc = dlopen("libc.so.6", RTLD_NOW | RTLD_NOLOAD);
    void *functions[COUNT(CALLS)];
    CHECK(libc != NULL);
    for (int i = 0; i < COUNT(CALLS); i++) {
        functions[i] = find(libc, CALLS[i]);
    }
    start(&other, use_everything_and_wait, NULL); /* glibc needs its own mutex to start a thread */
    for (int i = 0; i < COUNT(CALLS); i++) {
        disable(functions[i]);
    }
    for (int left = MUTEXES | RWLOCKS; left != 0; lock_count++) {
        init_next(&locks[lock_count], &left);
    }
    init_lock(&gate.lock, DEFAULT);
    OK(pthread_cond_init(&gate.cond, NULL));
    glibc_disabled = true;
    OK(use_everything(NULL));
    AWAIT(gate.arrived == 3);
    OK(visit(&gate.lock));
    OK(pthread_cond_signal(&gate.cond));
    AWAIT(other.done);
    _exit(other.result);
}
