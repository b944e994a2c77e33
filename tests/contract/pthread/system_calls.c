/* Which system calls the locks make, and how they manage when a sandbox refuses some. */
#include "gate.h"

#include <linux/filter.h>
#include <linux/seccomp.h>
#include <semaphore.h>
#include <stddef.h>
#include <sys/syscall.h>
#include <threads.h>

static void install(struct sock_fprog program) {
    if (prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) != 0 ||
        prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program) != 0) {
        skip("seccomp filters are not available");
    }
}

/* From now on, in this thread and those that it starts, the two calls named get `listed` as their
 * verdict and all others get `others`. */
static void filter(int first, int second, unsigned listed, unsigned others) {
    struct sock_filter code[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, first, 2, 0),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, second, 1, 0),
        BPF_STMT(BPF_RET | BPF_K, others),
        BPF_STMT(BPF_RET | BPF_K, listed),
    };
    install((struct sock_fprog){.len = COUNT(code), .filter = code});
}

static void report_system_call(int number, siginfo_t *info, void *context) {
    (void)number;
    (void)context;
    FAIL("made the system call with this number", info->si_syscall);
}

static void report_system_calls(void) {
    struct sigaction action = {.sa_sigaction = report_system_call, .sa_flags = SA_SIGINFO};
    CHECK(sigaction(SIGSYS, &action, NULL) == 0);
}

static struct lock locks[COUNT(KIND_NAMES)];
static int lock_count;
static struct gate gate = {.lock.kind = DEFAULT};

static void do_nothing(void) {
}

static void use_everything_alone(void) {
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    for (struct lock *lock = locks; lock < locks + lock_count; lock++) {
        subject = KIND_NAMES[__builtin_ctz(lock->kind)];
        OK(visit(lock));
        OK(try_visit(lock));
        if (lock->kind & SLEEPING) {
            OK(acquire_by(lock, TIMED_CALL, &LONG_AGO));
            OK(release(lock));
        }
        if (lock->kind & RWLOCKS) {
            OK(visit_to_read(lock));
            OK(try_visit_to_read(lock));
        }
    }
    subject = "cond and once";
    OK(pthread_cond_signal(&gate.cond));
    OK(pthread_cond_broadcast(&gate.cond));
    OK(pthread_once(&once, do_nothing));
}

static void check_no_system_call(int warm_up_rounds) {
    for (int i = 0; i < warm_up_rounds; i++) {
        use_everything_alone();
    }
    report_system_calls();
    filter(SYS_write, SYS_exit_group, SECCOMP_RET_ALLOW, SECCOMP_RET_TRAP);
    for (int i = 0; i < 20000; i++) {
        use_everything_alone();
    }
    _exit(0);
}

static void init_locks(void) {
    for (int left = AVAILABLE_KINDS; left != 0; lock_count++) {
        init_next(&locks[lock_count], &left);
    }
}

/* One round of warm-up, in which a thread may learn its id. */
CASE(no_system_call_without_contention) {
    init_locks();
    check_no_system_call(1);
}

CASE(no_system_call_once_contention_has_passed) {
    init_locks();
    for (struct lock *lock = locks; lock < locks + lock_count; lock++) {
        contend(lock, 3, 200);
        if (lock->kind & SLEEPING) {
            OK(acquire(lock));
            EXPECT(ETIMEDOUT, in_another_thread(visit_within_a_millisecond, lock));
            OK(release(lock));
        }
    }
    check_signal_wakes_a_waiter(&gate);
    EXPECT(ETIMEDOUT, pass_gate_by(&gate, TIMED_CALL, &LONG_AGO));
    check_no_system_call(1000);
}

static void refuse_newer_calls(void) {
    filter(SYS_membarrier, SYS_rseq, SECCOMP_RET_ERRNO | EPERM, SECCOMP_RET_ALLOW);
}

CASE_IN(BY_NAME, contend_for_everything) {
    struct lock lock;
    struct task waiters[3];
    FOR_EACH(&lock, SLEEPING) {
        contend(&lock, 4, 20000);
        OK(acquire(&lock));
        start_all_blocked(waiters, COUNT(waiters), visit, &lock);
        OK(release(&lock));
        join_all(waiters, COUNT(waiters));
    }
    check_signal_wakes_a_waiter(&gate);
}

CASE(locks_work_when_membarrier_and_rseq_are_refused_from_the_start) {
    refuse_newer_calls();
    execl("/proc/self/exe", "system_calls", "contend_for_everything", NULL);
    FAIL("exec", errno);
}

/* Only membarrier: glibc itself cannot start a thread once rseq has stopped working. */
CASE(locks_work_when_a_sandbox_closes_after_they_were_used) {
    contend_for_everything();
    filter(SYS_membarrier, SYS_membarrier, SECCOMP_RET_ERRNO | EPERM, SECCOMP_RET_ALLOW);
    contend_for_everything();
}

static void refuse_futex_operation(int operation) {
    struct sock_filter code[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_futex, 0, 3),
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, args[1])),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, operation, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | EPERM),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    install((struct sock_fprog){.len = COUNT(code), .filter = code});
}

CASE(locks_work_without_the_calls_that_glibcs_never_make) {
    enum { FUTEX_WAKE_BITSET_PRIVATE = 128 + 10 };
    struct task waiters[4];
    refuse_futex_operation(FUTEX_WAKE_BITSET_PRIVATE);
    filter(SYS_sched_yield, SYS_sched_getscheduler, SECCOMP_RET_ERRNO | EPERM, SECCOMP_RET_ALLOW);
    contend_for_everything();
    for (int round = 0; round < 2; round++) {
        for (int i = 0; i < COUNT(waiters); i++) {
            start_waiter(&waiters[i], pass_gate, &gate);
        }
        OK(acquire(&gate.lock));
        OK(pthread_cond_broadcast(&gate.cond));
        OK(release(&gate.lock));
        join_all(waiters, COUNT(waiters));
    }
}

/* Any other system call of this thread fails the case. */
static void allow_only_glibcs_futex_operations(void) {
    enum { WAIT = 0, WAKE = 1, WAIT_BITSET = 9, PRIVATE = 128, REALTIME = 256 };
    struct sock_filter code[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_write, 8, 0),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_exit_group, 7, 0),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_futex, 0, 5),
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, args[1])),
        BPF_STMT(BPF_ALU | BPF_AND | BPF_K, ~(PRIVATE | REALTIME)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, WAIT, 3, 0),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, WAKE, 2, 0),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, WAIT_BITSET, 1, 0),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_TRAP),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    install((struct sock_fprog){.len = COUNT(code), .filter = code});
}

enum { SANDBOXED = 6, SANDBOXED_ROUNDS = 3000 };
static atomic_int finished;

/* Sleeps on a futex that nobody wakes. */
static void doze(const struct timespec *period) {
    syscall(SYS_futex, &(int){0}, 0, 0, period);
}

/* A thread's end takes other calls. */
static int finish(void *unused) {
    for (finished++;;) {
        doze(NULL);
    }
    return unused != NULL;
}

static void count_and_doze(void *argument) {
    struct lock *lock = argument;
    int saved_errno = errno;
#ifdef RENAMED_SOURCE
    if (lock->kind == DEFAULT) {
        start_combining(&lock->mutex);
    }
#endif
    increment_slowly(&lock->guarded);
    if (lock->guarded % 200 == 0) {
        doze(&(struct timespec){.tv_nsec = lock->guarded % 2000 == 0 ? 3 * MILLISECOND : 1000});
    }
    errno = saved_errno;
}

static int contend_in_a_sandbox(void *argument) {
    struct lock *lock = argument;
    struct timespec later = after(CLOCK_REALTIME, HOUR);
    allow_only_glibcs_futex_operations();
    for (int i = 0; i < SANDBOXED_ROUNDS; i++) {
#ifdef RENAMED_SOURCE
        if (lock->kind == DEFAULT && i > SANDBOXED_ROUNDS / 2) {
            OK(rlock_mutex_call(&lock->mutex, count_and_doze, lock));
            continue;
        }
#endif
        if (i % 16 != 0 || acquire_by(lock, TIMED_CALL, i % 32 ? &later : &LONG_AGO) != 0) {
            OK(acquire(lock));
        }
        count_and_doze(lock);
        OK(release(lock));
    }
    return finish(NULL);
}

static sem_t permit;
static long under_permit;

static int take_permits_in_a_sandbox(void *unused) {
    struct timespec later = after(CLOCK_REALTIME, HOUR);
    allow_only_glibcs_futex_operations();
    for (int i = 0; i < SANDBOXED_ROUNDS; i++) {
        if (i % 16 != 0 || sem_timedwait(&permit, i % 32 ? &later : &LONG_AGO) != 0) {
            CHECK(sem_wait(&permit) == 0);
        }
        if (++under_permit % 200 == 0) {
            doze(&(struct timespec){.tv_nsec = MILLISECOND});
        }
        CHECK(sem_post(&permit) == 0);
    }
    return finish(unused);
}

CASE_IN(GLIBC | PRELOAD, contended_sem_t_makes_only_glibcs_system_calls) {
    static struct task tasks[SANDBOXED];
    report_system_calls();
    CHECK(sem_init(&permit, 0, 1) == 0);
    start_all(tasks, SANDBOXED, take_permits_in_a_sandbox, NULL);
    AWAIT(finished == SANDBOXED);
    EXPECT(SANDBOXED * SANDBOXED_ROUNDS, under_permit);
    _exit(0);
}

CASE(contended_mutex_makes_only_glibcs_system_calls) {
    static struct task tasks[COUNT(locks)][SANDBOXED];
    report_system_calls();
    for (int left = AVAILABLE_KINDS & (DEFAULT | RECURSIVE | FUTEX_MUTEX); left != 0;) {
        struct lock *lock = &locks[lock_count];
        init_next(lock, &left);
        start_all(tasks[lock_count++], SANDBOXED, contend_in_a_sandbox, lock);
        AWAIT(finished == lock_count * SANDBOXED);
        EXPECT(SANDBOXED * SANDBOXED_ROUNDS, lock->guarded);
    }
    _exit(0);
}

static int read_and_write_in_a_sandbox(void *argument) {
    struct lock *lock = argument;
    struct timespec later = after(CLOCK_REALTIME, HOUR);
    allow_only_glibcs_futex_operations();
    for (int i = 0; i < SANDBOXED_ROUNDS; i++) {
        const struct timespec *deadline = i % 32 ? &later : &LONG_AGO;
        for (int reads = i % 64 == 0 ? 2000 : 1; reads > 0; reads--) {
            OK(visit_to_read(lock));
        }
        if (i % 16 != 0 || read_by(lock, TIMED_CALL, deadline) != 0) {
            OK(pthread_rwlock_rdlock(&lock->rwlock));
        }
        if (i % 200 == 0) {
            doze(&(struct timespec){.tv_nsec = 1000});
        }
        OK(release(lock));
        if (i % 16 != 0 || acquire_by(lock, TIMED_CALL, deadline) != 0) {
            OK(acquire(lock));
        }
        count_and_doze(lock);
        OK(release(lock));
    }
    return finish(NULL);
}

CASE(contended_rwlock_makes_only_glibcs_system_calls) {
    static struct task tasks[COUNT(locks)][SANDBOXED];
    report_system_calls();
    for (int left = RWLOCKS; left != 0;) {
        struct lock *lock = &locks[lock_count];
        init_next(lock, &left);
        start_all(tasks[lock_count++], SANDBOXED, read_and_write_in_a_sandbox, lock);
        AWAIT(finished == lock_count * SANDBOXED);
        EXPECT(SANDBOXED * SANDBOXED_ROUNDS, lock->guarded);
    }
    _exit(0);
}

static void run_sandboxed(int (*body)(void *), void *argument) {
    static struct task tasks[SANDBOXED];
    report_system_calls();
    start_all(tasks, SANDBOXED, body, argument);
    AWAIT(finished == SANDBOXED);
    _exit(0);
}

static int spin_in_a_sandbox(void *lock) {
    allow_only_glibcs_futex_operations();
    for (int i = 0; i < SANDBOXED_ROUNDS / 10; i++) {
        OK(acquire(lock));
        count_and_doze(lock);
        OK(release(lock));
    }
    return finish(NULL);
}

CASE(contended_spin_lock_makes_only_glibcs_system_calls) {
    init_lock(locks, SPIN);
    run_sandboxed(spin_in_a_sandbox, locks);
}

static pthread_barrier_t barrier;

static void run_slowly(void) {
    doze(&(struct timespec){.tv_nsec = 20 * MILLISECOND});
}

static int meet_in_a_sandbox(void *unused) {
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    allow_only_glibcs_futex_operations();
    CHECK(pthread_once(&once, run_slowly) == 0);
    for (int i = 0; i < SANDBOXED_ROUNDS; i++) {
        CHECK(pthread_barrier_wait(&barrier) <= 0);
    }
    return finish(unused);
}

CASE(barrier_and_once_make_only_glibcs_system_calls) {
    OK(pthread_barrier_init(&barrier, NULL, SANDBOXED));
    run_sandboxed(meet_in_a_sandbox, NULL);
}

/* The threads take turns, under pthread's names and C11's. */
static int take_turns_in_a_sandbox(void *with_c11) {
    static atomic_int next;
    static int turn;
    int me = next++;
    struct timespec later = after(CLOCK_REALTIME, HOUR);
    mtx_t *mutex = (mtx_t *)&gate.lock.mutex;
    cnd_t *cond = (cnd_t *)&gate.cond;
    allow_only_glibcs_futex_operations();
    for (int i = 0; i < SANDBOXED_ROUNDS / 3; i++) {
        OK(with_c11 ? mtx_lock(mutex) : acquire(&gate.lock));
        for (int tries = 0; turn % SANDBOXED != me; tries++) {
            const struct timespec *deadline = i % 8 == 0 && tries == 0 ? &LONG_AGO : &later;
            if (with_c11) {
                i % 2 ? cnd_wait(cond, mutex) : cnd_timedwait(cond, mutex, deadline);
            } else {
                i % 2 ? pthread_cond_wait(&gate.cond, &gate.lock.mutex)
                      : pthread_cond_timedwait(&gate.cond, &gate.lock.mutex, deadline);
            }
        }
        turn++;
        OK(with_c11 ? cnd_signal(cond) : pthread_cond_signal(&gate.cond));
        OK(with_c11 ? cnd_broadcast(cond) : pthread_cond_broadcast(&gate.cond));
        OK(with_c11 ? mtx_unlock(mutex) : release(&gate.lock));
    }
    return finish(NULL);
}

CASE(cond_makes_only_glibcs_system_calls) {
    run_sandboxed(take_turns_in_a_sandbox, NULL);
}

CASE_IN(GLIBC | PRELOAD, c11s_locks_make_only_glibcs_system_calls) {
    run_sandboxed(take_turns_in_a_sandbox, &gate);
}
