/* Two sides share an object of each family, both ways round. Prints the families that are rlock's.
 * With PLUG_IN, the second side is in that file. This file makes no lock call of its own. */
#include <dlfcn.h>
#include <errno.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#include "side.h"

#define CHECK(condition)                                                                           \
    ((condition) ? (void)0 : (fprintf(stderr, "line %d: %s\n", __LINE__, #condition), exit(1)))

enum { ROUNDS = 2000 };

static const struct side *a, *b;
static struct {
    pthread_mutex_t mutex;
    pthread_cond_t cond;
    pthread_rwlock_t rwlock;
    pthread_barrier_t barrier;
    pthread_once_t once;
    const struct side *turn;
    int count, runs;
} it;

static void run_slowly(void) {
    __atomic_add_fetch(&it.runs, 1, __ATOMIC_RELAXED);
    usleep(10000);
}

static void *play(void *argument) {
    const struct side *me = argument;
    me->barrier_wait(&it.barrier);
    CHECK(me->once(&it.once, run_slowly) == 0);
    for (int i = 0; i < ROUNDS; i++) {
        CHECK(me->mutex_lock(&it.mutex) == 0);
        while (it.turn != me) {
            CHECK(me->cond_wait(&it.cond, &it.mutex) == 0);
        }
        it.turn = me == a ? b : a;
        CHECK(me->cond_signal(&it.cond) == 0);
        CHECK(me->mutex_unlock(&it.mutex) == 0);
        CHECK(me->rwlock_wrlock(&it.rwlock) == 0);
        it.count++;
        CHECK(me->rwlock_unlock(&it.rwlock) == 0);
    }
    return NULL;
}

static void share_mutex(int sharing) {
    pthread_mutexattr_t attributes;
    pthread_mutexattr_init(&attributes);
    pthread_mutexattr_setpshared(&attributes, sharing);
    CHECK(a->mutex_init(&it.mutex, &attributes) == 0);
    CHECK(b->mutex_trylock(&it.mutex) == 0);
    CHECK(a->mutex_trylock(&it.mutex) == EBUSY);
    CHECK(a->cond_timedwait(&it.cond, &it.mutex, &(struct timespec){1, 0}) == ETIMEDOUT);
    CHECK(b->mutex_unlock(&it.mutex) == 0);
}

static void share(const struct side *one, const struct side *other) {
    pthread_t thread;
    memset(&it, 0, sizeof it);
    it.turn = a = one;
    b = other;
    share_mutex(PTHREAD_PROCESS_SHARED);
    share_mutex(PTHREAD_PROCESS_PRIVATE);
    CHECK(a->rwlock_rdlock(&it.rwlock) == 0);
    CHECK(b->rwlock_trywrlock(&it.rwlock) == EBUSY);
    CHECK(b->rwlock_unlock(&it.rwlock) == 0);
    CHECK(a->barrier_init(&it.barrier, NULL, 2) == 0);
    CHECK(pthread_create(&thread, NULL, play, (void *)b) == 0);
    play((void *)a);
    CHECK(pthread_join(thread, NULL) == 0);
    CHECK(it.count == 2 * ROUNDS && it.runs == 1);
}

/* rlock refuses a null object, where libc crashes. */
#define IS_REFUSED(call)                                                                           \
    ({                                                                                             \
        int status;                                                                                \
        if (fork() == 0) {                                                                         \
            signal(SIGSEGV, _exit);                                                                \
            _exit(call == EINVAL ? 0 : 1);                                                         \
        }                                                                                          \
        CHECK(wait(&status) > 0);                                                                  \
        status == 0;                                                                               \
    })

/* The family if both sides get it from rlock, and "mixed-FAMILY" if only one does. */
#define PRINT_IF_REFUSED(family, call)                                                             \
    do {                                                                                           \
        int sides = IS_REFUSED(a->call) + IS_REFUSED(b->call);                                     \
        fputs(sides == 2 ? family "\n" : sides == 1 ? "mixed-" family "\n" : "", stdout);          \
        fflush(stdout);                                                                            \
    } while (0)

/* With an argument, it prints "done" and stays until its input ends. */
int main(int count, char **words) {
    (void)words;
#ifdef PLUG_IN
    const struct side *(*second_side)(void) = dlsym(dlopen(PLUG_IN, RTLD_NOW), "second_side");
    CHECK(second_side != NULL);
#endif
    share(first_side(), second_side());
    share(second_side(), first_side());
    PRINT_IF_REFUSED("mutex", mutex_lock(NULL));
    PRINT_IF_REFUSED("rwlock", rwlock_wrlock(NULL));
    PRINT_IF_REFUSED("barrier", barrier_wait(NULL));
    /* libc's new cond is all zero, and rlock's has a tag. */
    CHECK(a->cond_init(&it.cond, NULL) == 0);
    fputs(memcmp(&it.cond, &(pthread_cond_t){0}, sizeof it.cond) != 0 ? "cond\n" : "", stdout);
    if (count > 1) {
        puts("done");
        fflush(stdout);
        getchar();
    }
    return 0;
}
