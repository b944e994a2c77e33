/* Signals, CPU pinning and refused system calls. */
#include "soak.h"

#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sched.h>
#include <signal.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>

void (*volatile in_signal_handler)(void);

static cpu_set_t allowed;

#define REFUSE(number, error)                                                                      \
    BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, number, 0, 1),                                             \
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | (error))

/* The locks need futex and getpid. These are the other calls that they make. */
static bool refuse_calls(void) {
    struct sock_filter filter[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        REFUSE(SYS_sched_yield, EPERM),
        REFUSE(SYS_sched_getscheduler, EPERM),
        REFUSE(SYS_clock_gettime, EPERM),
        REFUSE(SYS_getcpu, ENOSYS),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    struct sock_fprog program = {LENGTH(filter), filter};
    return prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0 &&
           prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program) == 0;
}

/* It takes seccomp, and a clock that libc can read without the kernel. */
bool can_refuse_calls(void) {
    pid_t child = start_process();
    if (child == 0) {
        struct timespec time;
        _exit(!refuse_calls() || clock_gettime(CLOCK_MONOTONIC, &time) != 0);
    }
    int status;
    return waitpid(child, &status, 0) == child && status == 0;
}

/* Stalls a thread at any instruction, in the shipped libraries and the inline paths too. */
static void on_signal(int number) {
    (void)number;
    count(SIGNALS);
    if (in_signal_handler) {
        in_signal_handler();
    }
    delay();
}

static void pin(pthread_t thread) {
    int cpu = -1;
    for (int left = below(CPU_COUNT(&allowed)); left >= 0; left -= !!CPU_ISSET(cpu, &allowed)) {
        cpu++;
    }
    cpu_set_t one;
    CPU_ZERO(&one);
    CPU_SET(cpu, &one);
    /* It fails for a thread that has just ended. */
    pthread_setaffinity_np(thread, sizeof one, &one);
}

void impose_conditions(void) {
    struct sigaction action = {.sa_handler = on_signal, .sa_flags = one_in(2) ? SA_RESTART : 0};
    OK(sigaction(SIGUSR1, &action, NULL));
    OK(sched_getaffinity(0, sizeof allowed, &allowed));
    /* With the default slack of 50 us, time-outs would fire in step. */
    OK(prctl(PR_SET_TIMERSLACK, one_in(4) ? 50000 : 1));
    if (conditions.pinning == ONE_CPU) {
        pin(pthread_self());
    }
    if (conditions.refusals) {
        CHECK(refuse_calls());
    }
}

void disturb(pthread_t thread) {
    if (conditions.signals) {
        pthread_kill(thread, SIGUSR1);
    }
    if (conditions.pinning == MOVING) {
        pin(thread);
    }
}
