/* A cond wait is a cancellation point. Cancellation unwinds the stack by force, which is undefined
 * across Rust frames, so this file owns the frames that sleep. The steps are in cond_wait.rs. */
#define _GNU_SOURCE
#include <errno.h>
#include <pthread.h>
#include <stdbool.h>
#include <unistd.h>

#include "caller.h"
#include "cleanup.h"
#include "sleep.h"

/* Room for Rust's `Wait`, which checks that it fits. */
struct wait {
    struct caller caller;
    long rest[26];
};

/* A wait on a condition variable that is libc's. */
struct libc_wait {
    int (*untimed)(void *, void *);
    int (*timed)(void *, void *, const struct timespec *);
    int (*clocked)(void *, void *, clockid_t, const struct timespec *);
    void *mutex;
    bool counted;
    struct caller caller;
    long recorded[10];
};

enum call { UNTIMED, TIMED, CLOCKED };
enum { BELONGS_TO_LIBC = -1, GOES_ON = -2 };

int rlock_private_wait_begin(struct wait *, void *cond, void *mutex, enum call, clockid_t,
                             const struct timespec *);
bool rlock_private_wait_next_sleep(struct wait *, struct system_call *);
int rlock_private_wait_end(struct wait *, bool is_late);
void rlock_private_wait_abandon(void *wait);
int rlock_private_libc_wait_begin(struct libc_wait *, void *cond, void *mutex, bool is_timed,
                                  struct caller);
int rlock_private_libc_wait_end(struct libc_wait *, void *mutex, int result);

#if defined(__x86_64__) && !defined(__GLIBC__)
/* musl before 1.2.4 runs clean-up handlers on the stack as cancellation found it, aligned or not.
 * So sleep in a function with no frame, and realign for the few instructions around it. */
#define REALIGNED __attribute__((force_align_arg_pointer))
#define UNUSED __attribute__((unused))
#define syscall frameless_syscall
__attribute__((naked, noinline, used)) static long frameless_syscall(
    UNUSED long n, UNUSED long a, UNUSED long b, UNUSED long c, UNUSED long d, UNUSED long e,
    UNUSED long f) {
    __asm__("mov %rdi, %rax; mov %rsi, %rdi; mov %rdx, %rsi; mov %rcx, %rdx; mov %r8, %r10;"
            "mov %r9, %r8; mov 8(%rsp), %r9; syscall; ret");
}
#define ERROR_OF(result) (-(result))
#else
#define REALIGNED
#define ERROR_OF(result) errno
#endif

REALIGNED static void abandon(void *wait) {
    rlock_private_wait_abandon(wait);
}

/* Not inlined: the caller's clean-up covers calls, and cancellation may strike at any instruction
 * in here. */
__attribute__((noinline)) int rlock_private_sleep_cancellably(const struct system_call *call) {
    const long *args = call->args;
    int type;
    int saved_errno = errno;
    pthread_setcanceltype(PTHREAD_CANCEL_ASYNCHRONOUS, &type);
    long result = syscall(call->number, args[0], args[1], args[2], args[3], args[4], args[5]);
    int error = result < 0 ? ERROR_OF(result) : 0;
    pthread_setcanceltype(type, &type);
    errno = saved_errno;
    return error;
}

struct borrowed {
    struct libc_wait wait;
    void *mutex;
    int result;
};

static void give_back(void *argument) {
    struct borrowed *borrowed = argument;
    borrowed->result = rlock_private_libc_wait_end(&borrowed->wait, borrowed->mutex,
                                                   borrowed->result);
}

static int wait_in_libc(void *cond, void *mutex, enum call call, clockid_t clock,
                        const struct timespec *deadline, struct caller caller) {
    struct borrowed borrowed = {.mutex = mutex, .result = ETIMEDOUT /* if cancelled */};
    const struct libc_wait *wait = &borrowed.wait;
    int error = rlock_private_libc_wait_begin(&borrowed.wait, cond, mutex, call != UNTIMED, caller);
    if (error != 0) {
        return error;
    }
    PUSH_CLEANUP(give_back, &borrowed);
    borrowed.result = call == UNTIMED ? wait->untimed(cond, wait->mutex)
                      : call == TIMED ? wait->timed(cond, wait->mutex, deadline)
                                      : wait->clocked(cond, wait->mutex, clock, deadline);
    POP_CLEANUP(1);
    return borrowed.result;
}

static int wait_on(void *cond, void *mutex, enum call call, clockid_t clock,
                   const struct timespec *deadline, struct caller caller) {
    struct wait wait;
    wait.caller = caller;
    struct system_call sleep;
    /* A wait that ends in its spin must still act on a pending cancellation. */
    pthread_testcancel();
    int error = rlock_private_wait_begin(&wait, cond, mutex, call, clock, deadline);
    if (error == BELONGS_TO_LIBC) {
        return wait_in_libc(cond, mutex, call, clock, deadline, caller);
    }
    if (error != 0) {
        return error;
    }
    int result;
    do {
        bool is_late = false;
        PUSH_CLEANUP(abandon, &wait);
        while (!is_late && rlock_private_wait_next_sleep(&wait, &sleep)) {
            is_late = rlock_private_sleep_cancellably(&sleep) == ETIMEDOUT;
        }
        POP_CLEANUP(0);
        result = rlock_private_wait_end(&wait, is_late);
    } while (result == GOES_ON);
    return result;
}

int rlock_cond_wait(void *cond, void *mutex) {
    return wait_on(cond, mutex, UNTIMED, 0, NULL, CALLER);
}

int rlock_cond_timedwait(void *cond, void *mutex, const struct timespec *deadline) {
    return wait_on(cond, mutex, TIMED, 0, deadline, CALLER);
}

int rlock_cond_clockwait(void *cond, void *mutex, clockid_t clock,
                         const struct timespec *deadline) {
    return wait_on(cond, mutex, CLOCKED, clock, deadline, CALLER);
}

/* For c11.c. */
int rlock_private_cond_wait_from(void *cond, void *mutex, struct caller caller) {
    return wait_on(cond, mutex, UNTIMED, 0, NULL, caller);
}

int rlock_private_cond_timedwait_from(void *cond, void *mutex, const void *deadline,
                                      struct caller caller) {
    return wait_on(cond, mutex, TIMED, 0, deadline, caller);
}
