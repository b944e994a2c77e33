/* sem_t's names, in the preload library. A wait is a cancellation point, so as in cond_wait.c this
 * file owns the frames that sleep. The steps are in sem_t.rs.
 *
 * Our word is glibc's, so either side may make any call. A semaphore that is named or shared between
 * processes goes to libc. */
#include <errno.h>
#include <pthread.h>
#include <stdbool.h>

#include "../../interpose/c/call_ids.h"
#include "caller.h"
#include "cleanup.h"
#include "sleep.h"

#ifdef __GLIBC__
/* Inlined, so that CALLER is the program. */
#define INLINED __attribute__((always_inline)) static inline int

/* Room for Rust's `Wait`, which checks that it fits. */
struct wait {
    long words[32];
};

int rlock_sem_init(void *sem, int shared, unsigned value);
int rlock_sem_destroy(void *sem);
int rlock_sem_trywait(void *sem);
int rlock_sem_getvalue(void *sem, int *value);
int rlock_private_sem_t_post(void *sem, struct caller);
int rlock_private_sem_t_check(clockid_t, const struct timespec *);
void rlock_private_sem_t_begin(struct wait *, void *sem, clockid_t, const struct timespec *,
                               struct caller);
bool rlock_private_sem_t_next_sleep(struct wait *, struct system_call *);
void rlock_private_sem_t_end(struct wait *, int error);
void rlock_private_sem_t_give_up(void *wait);
extern bool rlock_private_has_no_detector __attribute__((visibility("hidden")));

/* The third int is glibc's futex flag, which is 0 in a private semaphore. Ours refuse NULL. */
static inline bool is_ours(const int *sem) {
    return __builtin_expect(sem == NULL, false) || __builtin_expect(sem[2] == 0, true);
}

__attribute__((cold, noinline)) static int fail(int error) {
    errno = error;
    return -1;
}

static inline int to_errno(int error) {
    return error == 0 ? 0 : fail(error);
}

/* `deadline` is NULL for a wait without one. An observer tells the kind of wait by this name. */
__attribute__((noinline)) static int wait_on_sem(void *sem, clockid_t clock, const void *deadline,
                                                 struct caller caller) {
    struct wait wait;
    struct system_call sleep;
    int error = 0;
    rlock_private_sem_t_begin(&wait, sem, clock, deadline, caller);
    PUSH_CLEANUP(rlock_private_sem_t_give_up, &wait);
    while (error == 0 && rlock_private_sem_t_next_sleep(&wait, &sleep)) {
        /* The kernel applies SA_RESTART, as it does to glibc's sleep. */
        int result = rlock_private_sleep_cancellably(&sleep);
        error = result == ETIMEDOUT || result == EINTR ? result : 0;
    }
    POP_CLEANUP(0);
    rlock_private_sem_t_end(&wait, error);
    return error;
}

__attribute__((noinline)) static int take_slowly(void *sem, clockid_t clock, const void *deadline,
                                                 struct caller caller) {
    int error = rlock_sem_trywait(sem);
    return to_errno(error == EAGAIN ? wait_on_sem(sem, clock, deadline, caller) : error);
}

/* One try of the core's `try_acquire`. A call would cost a tenth of an uncontended pair. */
static inline bool take_at_once(unsigned long *word) {
    /* Relaxed: the flag guards nothing, and the exchange decides. */
    if (word == NULL || !__atomic_load_n(&rlock_private_has_no_detector, __ATOMIC_RELAXED)) {
        return false;
    }
    unsigned long old = __atomic_load_n(word, __ATOMIC_RELAXED);
    /* Acquire: sees what was written before the posts. */
    return (int)old > 0 && __atomic_compare_exchange_n(word, &old, old - 1, false,
                                                       __ATOMIC_ACQUIRE, __ATOMIC_RELAXED);
}

INLINED take(void *sem, clockid_t clock, const void *deadline) {
    /* POSIX asks for this even if there is a permit. */
    pthread_testcancel();
    return __builtin_expect(take_at_once(sem), true) ? 0 : take_slowly(sem, clock, deadline, CALLER);
}

INLINED take_by(void *sem, clockid_t clock, const void *deadline) {
    int error = rlock_private_sem_t_check(clock, deadline);
    return error != 0 ? fail(error) : take(sem, clock, deadline);
}

int rlock_private_sem_init(void *sem, int shared, unsigned value) {
    return shared == 0 || sem == NULL ? to_errno(rlock_sem_init(sem, 0, value))
                                      : NEXT(sem_init)(sem, shared, value);
}

int rlock_private_sem_destroy(void *sem) {
    return is_ours(sem) ? to_errno(rlock_sem_destroy(sem)) : NEXT(sem_destroy)(sem);
}

int rlock_private_sem_wait(void *sem) {
    return is_ours(sem) ? take(sem, CLOCK_REALTIME, NULL) : NEXT(sem_wait)(sem);
}

int rlock_private_sem_trywait(void *sem) {
    return is_ours(sem) ? to_errno(rlock_sem_trywait(sem)) : NEXT(sem_trywait)(sem);
}

int rlock_private_sem_timedwait(void *sem, const void *deadline) {
    return is_ours(sem) ? take_by(sem, CLOCK_REALTIME, deadline)
                        : NEXT(sem_timedwait)(sem, deadline);
}

int rlock_private_sem_clockwait(void *sem, clockid_t clock, const void *deadline) {
    return is_ours(sem) ? take_by(sem, clock, deadline)
                        : NEXT(sem_clockwait)(sem, clock, deadline);
}

int rlock_private_sem_post(void *sem) {
    return is_ours(sem) ? rlock_private_sem_t_post(sem, CALLER) : NEXT(sem_post)(sem);
}

int rlock_private_sem_getvalue(void *sem, int *value) {
    return is_ours(sem) ? to_errno(rlock_sem_getvalue(sem, value))
                        : NEXT(sem_getvalue)(sem, value);
}
#endif
