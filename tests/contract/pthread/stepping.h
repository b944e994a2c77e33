/* Runs a thread one instruction at a time, so that other threads fit into even the narrowest window
 * of a race. Only x86-64 has the trap flag; elsewhere the thread runs as usual.
 */
#ifndef STEPPING_H
#define STEPPING_H

#include "harness.h"

#include <sys/syscall.h>
#include <ucontext.h>

static atomic_int steps_left;
static void (*after_step)(void);

#ifdef __x86_64__
static void on_trap(int number, siginfo_t *info, void *context) {
    enum { TRAP_FLAG = 0x100 };
    (void)number;
    (void)info;
    greg_t *flags = &((ucontext_t *)context)->uc_mcontext.gregs[REG_EFL];
    if (steps_left-- > 0) {
        int saved_errno = errno;
        after_step();
        errno = saved_errno;
    }
    *flags = steps_left > 0 ? *flags | TRAP_FLAG : *flags & ~TRAP_FLAG;
}
#endif

/* Calls `hook`, in a signal handler, after each of this thread's next `steps` instructions. */
static inline void begin_stepping(int steps, void (*hook)(void)) {
    steps_left = steps;
    after_step = hook;
#ifdef __x86_64__
    struct sigaction action = {.sa_sigaction = on_trap, .sa_flags = SA_SIGINFO};
    CHECK(sigaction(SIGTRAP, &action, NULL) == 0);
    syscall(SYS_tgkill, getpid(), gettid(), SIGTRAP);
#endif
}

/* Any thread may call this. */
static inline void end_stepping(void) {
    steps_left = 0;
}

#endif
