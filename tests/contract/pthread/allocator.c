/* A program whose own malloc takes locks, and which notices when a lock call allocates. */
#include "gate.h"
#include "others.h"

void *__libc_malloc(size_t size);
void *__libc_calloc(size_t count, size_t size);
void *__libc_realloc(void *old, size_t size);
void *__libc_memalign(size_t alignment, size_t size);
void __libc_free(void *old);

static pthread_mutex_t heap_mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_mutex_t statistics_mutex = PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP;
static pthread_rwlock_t arenas = PTHREAD_RWLOCK_INITIALIZER;
static pthread_once_t heap_once = PTHREAD_ONCE_INIT;
static volatile long heap_calls;
static _Thread_local volatile bool heap_forbidden;

static void set_up_heap(void) {
    heap_calls = 0;
}

static void enter_heap(void) {
    CHECK(!heap_forbidden);
    heap_forbidden = true;
    CHECK(pthread_once(&heap_once, set_up_heap) == 0);
    CHECK(pthread_rwlock_rdlock(&arenas) == 0);
    CHECK(pthread_mutex_lock(&heap_mutex) == 0);
    CHECK(pthread_mutex_lock(&statistics_mutex) == 0);
    increment_slowly(&heap_calls);
}

static void *leave_heap(void *result) {
    CHECK(pthread_mutex_unlock(&statistics_mutex) == 0);
    CHECK(pthread_mutex_unlock(&heap_mutex) == 0);
    CHECK(pthread_rwlock_unlock(&arenas) == 0);
    heap_forbidden = false;
    return result;
}

void *malloc(size_t size) {
    enter_heap();
    return leave_heap(__libc_malloc(size));
}

void *calloc(size_t count, size_t size) {
    enter_heap();
    return leave_heap(__libc_calloc(count, size));
}

void *realloc(void *old, size_t size) {
    enter_heap();
    return leave_heap(__libc_realloc(old, size));
}

int posix_memalign(void **result, size_t alignment, size_t size) {
    enter_heap();
    *result = leave_heap(__libc_memalign(alignment, size));
    return *result == NULL ? ENOMEM : 0;
}

void free(void *old) {
    enter_heap();
    __libc_free(old);
    leave_heap(NULL);
}

/* No object here is left to glibc, so no lock call may look up a symbol. A constructor may, and
 * finds nothing. */

void *dlsym(void *handle, const char *name) {
    if (heap_forbidden) {
        FAIL(name, (long)handle);
    }
    return NULL;
}

void *dlvsym(void *handle, const char *name, const char *version) {
    (void)version;
    return dlsym(handle, name);
}

enum { THREADS = 6, BLOCKS = 10000 };

static int churn(void *unused) {
    (void)unused;
    for (int i = 0; i < BLOCKS; i++) {
        void *volatile block = malloc(1 + i % 300);
        CHECK(block != NULL);
        free(block);
    }
    return 0;
}

CASE(locks_work_inside_malloc) {
    long before = heap_calls;
    in_threads(THREADS, churn, NULL);
    CHECK(heap_calls - before >= 2 * THREADS * BLOCKS);
}

/* Each call runs as the first thing in a new thread, which has had no chance to set anything up. */
static int (*call_under_test)(void *);

static int call_without_heap(void *argument) {
    int (*call)(void *) = call_under_test;
    heap_forbidden = true;
    int result = call(argument);
    heap_forbidden = false;
    return result;
}

static int init_use_and_destroy(void *unused) {
    (void)unused;
    struct lock lock;
    FOR_EACH(&lock, EVERY_KIND) {
        OK(visit(&lock));
        OK(try_visit(&lock));
        OK(destroy(&lock));
    }
    return 0;
}

CASE(no_lock_call_allocates) {
    struct lock lock;
    struct task waiters[4];
    call_under_test = init_use_and_destroy;
    OK(in_another_thread(call_without_heap, NULL));
    FOR_EACH(&lock, SLEEPING) {
        OK(acquire(&lock));
        call_under_test = visit_within_a_millisecond;
        EXPECT(ETIMEDOUT, in_another_thread(call_without_heap, &lock));
        call_under_test = visit;
        start_all_blocked(waiters, 2, call_without_heap, &lock);
        call_under_test = lock.kind & RWLOCKS ? visit_to_read : visit;
        start_all_blocked(waiters + 2, 2, call_without_heap, &lock);
        call_under_test = release;
        OK(call_without_heap(&lock));
        join_all(waiters, COUNT(waiters));
    }
}

static pthread_barrier_t barrier;

static int time_out_wait_and_cross(void *gate) {
    EXPECT(ETIMEDOUT, pass_gate_by(gate, TIMED_CALL, &LONG_AGO));
    OK(pass_gate(gate));
    return pthread_barrier_wait(&barrier) > 0;
}

CASE(no_cond_or_barrier_call_allocates) {
    static struct gate gate = {.lock.kind = DEFAULT};
    struct task waiters[3];
    call_under_test = time_out_wait_and_cross;
    start_all(waiters, COUNT(waiters), call_without_heap, &gate);
    AWAIT(gate.arrived == 2 * COUNT(waiters));
    heap_forbidden = true;
    OK(pthread_barrier_init(&barrier, NULL, COUNT(waiters) + 1));
    OK(visit(&gate.lock));
    OK(pthread_cond_signal(&gate.cond));
    OK(pthread_cond_broadcast(&gate.cond));
    CHECK(pthread_barrier_wait(&barrier) <= 0);
    OK(pthread_barrier_destroy(&barrier));
    OK(pthread_cond_destroy(&gate.cond));
    OK(pthread_cond_init(&gate.cond, NULL));
    heap_forbidden = false;
    join_all(waiters, COUNT(waiters));
}

CASE(no_other_primitive_allocates) {
    call_under_test = use_others;
    OK(in_another_thread(call_without_heap, NULL));
}
