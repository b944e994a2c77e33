/* Locks work before main, after it, while a thread ends, and inside the loader. */
#include "gate.h"
#include "others.h"

#include <dlfcn.h>
#include <link.h>

static atomic_int uses;

static void use_what_allocates(void) {
#ifdef RENAMED_SOURCE
    rlock_value_t value;
    long words[8] = {7};
    OK(rlock_value_init(&value));
    OK(rlock_value_store(&value, words, sizeof words));
    OK(rlock_value_load(&value, words, sizeof words));
    CHECK(words[0] == 7);
    OK(rlock_value_destroy(&value));
    for (size_t i = 0; rlock_any_name(i) != NULL; i++) {
        rlock_any_t *any = rlock_any_new(subject = rlock_any_name(i));
        OK(rlock_any_lock(any));
        EXPECT(EBUSY, rlock_any_trylock(any));
        OK(rlock_any_unlock(any));
        OK(rlock_any_free(any));
    }
#endif
}

static void use_everything(void) {
    struct gate gate = {.cond = PTHREAD_COND_INITIALIZER};
    FOR_EACH(&gate.lock, EVERY_KIND) {
        contend(&gate.lock, 2, 50);
    }
    init_lock(&gate.lock, ERRORCHECK);
    check_signal_wakes_a_waiter(&gate);
    EXPECT(ETIMEDOUT, pass_gate_by(&gate, TIMED_CALL, &LONG_AGO));
    OK(use_others(NULL));
    use_what_allocates();
    uses++;
}

static pthread_mutex_t held_since_start = PTHREAD_ERRORCHECK_MUTEX_INITIALIZER_NP;

/* The loader runs .preinit_array before the constructors of every library, rlock's included. */
static void before_any_constructor(int argc, char **argv, char **environment) {
    (void)environment;
    if (argc == 2 && strcmp(argv[1], "locks_work_before_any_constructor") == 0) {
        OK(pthread_mutex_lock(&held_since_start));
        use_everything();
    }
}

__attribute__((used,
               section(".preinit_array"))) static void (*preinit)(int, char **,
                                                                  char **) = before_any_constructor;

CASE(locks_work_before_any_constructor) {
    EXPECT(1, uses);
    EXPECT(EDEADLK, pthread_mutex_lock(&held_since_start));
    OK(pthread_mutex_unlock(&held_since_start));
    use_everything();
}

/* The constructor of lib/plain.c calls this, with the loader's own lock held. */
void plain_library_loaded(void);
void plain_library_loaded(void) {
    use_everything();
}

static int use_inside_loader(struct dl_phdr_info *info, size_t size, void *unused) {
    (void)info;
    (void)size;
    (void)unused;
    use_everything();
    return 1;
}

CASE(locks_work_inside_the_loader) {
    CHECK(dlopen(getenv("PLAIN_LIBRARY"), RTLD_NOW) != NULL);
    dl_iterate_phdr(use_inside_loader, NULL);
    EXPECT(2, uses);
}

static pthread_key_t key;

static void destroy_thread_value(void *mutex) {
    if (pthread_mutex_unlock(mutex) == 0) {
        uses++;
        OK(pthread_mutex_lock(mutex));
    }
    use_everything();
    OK(pthread_setspecific(key, mutex)); /* come back in every round of destructors */
}

static int end_holding(void *mutex) {
    OK(pthread_mutex_lock(mutex));
    return pthread_setspecific(key, mutex);
}

CASE(locks_work_and_stay_owned_in_thread_local_destructors) {
    pthread_mutex_t mutex = PTHREAD_ERRORCHECK_MUTEX_INITIALIZER_NP;
    OK(pthread_key_create(&key, destroy_thread_value));
    OK(in_another_thread(end_holding, &mutex));
    EXPECT(2 * PTHREAD_DESTRUCTOR_ITERATIONS, uses);
}

static bool exiting;

__attribute__((destructor)) static void in_destructor(void) {
    if (exiting) {
        use_everything();
        OK(pthread_mutex_unlock(&held_since_start));
        _exit(uses == 2 ? 0 : 1);
    }
}

CASE(locks_work_in_atexit_handlers_and_destructors) {
    OK(pthread_mutex_lock(&held_since_start));
    exiting = true;
    CHECK(atexit(use_everything) == 0);
    exit(1); /* the destructor sets the real status */
}

CASE(process_exits_while_threads_wait) {
    static struct gate gate = {.lock.kind = DEFAULT};
    static struct task waiters[2];
    start_blocked(&waiters[0], pass_gate, &gate);
    OK(acquire(&gate.lock));
    start_blocked(&waiters[1], visit, &gate.lock);
}
