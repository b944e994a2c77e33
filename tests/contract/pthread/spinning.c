/* How long a thread spins before it sleeps, by a cycle counter that the test advances itself. */
#include "gate.h"

#include <sys/prctl.h>
#include <ucontext.h>

enum { CYCLES_A_READ = 30 };
static struct gate gate;
static pthread_barrier_t barrier;
static atomic_long reads;

#ifdef __x86_64__
static void emulate_rdtsc(int number, siginfo_t *info, void *context) {
    (void)number, (void)info;
    greg_t *registers = ((ucontext_t *)context)->uc_mcontext.gregs;
    CHECK(memcmp((void *)registers[REG_RIP], "\x0f\x31", 2) == 0);
    registers[REG_RAX] = 1000 + CYCLES_A_READ * reads++;
    registers[REG_RDX] = 0;
    registers[REG_RIP] += 2;
}
#endif

static void count_reads_in_this_thread(void) {
#ifdef __x86_64__
    struct sigaction action = {.sa_sigaction = emulate_rdtsc, .sa_flags = SA_SIGINFO};
    CHECK(sigaction(SIGSEGV, &action, NULL) == 0);
    reads = 0;
    if (prctl(PR_SET_TSC, PR_TSC_SIGSEGV) == 0) {
        return;
    }
#endif
    skip("the cycle counter cannot be trapped");
}

static int wait_for_lock(void *lock) {
    count_reads_in_this_thread();
    return visit(lock);
}

static int wait_for_signal(void *argument) {
    count_reads_in_this_thread();
    return pass_gate(argument);
}

static int wait_for_partner(void *unused) {
    (void)unused;
    count_reads_in_this_thread();
    return pthread_barrier_wait(&barrier) > 0;
}

static void expect_reads_before_each_sleep(long fewest, long most) {
    struct task waiter;
    FOR_EACH(&gate.lock, DEFAULT | FUTEX_MUTEX | RWLOCK) {
        OK(acquire(&gate.lock));
        start_blocked(&waiter, wait_for_lock, &gate.lock);
        CHECK(fewest <= reads && reads <= most);
        OK(release(&gate.lock));
        OK(join(&waiter));
    }

    subject = "cond";
    init_lock(&gate.lock, DEFAULT);
    start_waiter(&waiter, wait_for_signal, &gate);
    await_asleep(&waiter);
    CHECK(fewest <= reads && reads <= most);
    OK(pthread_cond_signal(&gate.cond));
    OK(join(&waiter));

    subject = "barrier";
    OK(pthread_barrier_init(&barrier, NULL, 2));
    start_blocked(&waiter, wait_for_partner, NULL);
    CHECK(fewest <= reads && reads <= most);
    CHECK(pthread_barrier_wait(&barrier) <= 0);
    OK(join(&waiter));
}

CASE_IN(PRELOAD | RENAMED, waiters_spin_briefly_unless_rlock_spin_is_0) {
    if (getenv("RLOCK_SPIN")) {
        expect_reads_before_each_sleep(0, 20);
        return;
    }
    expect_reads_before_each_sleep(200, 20000);
    CHECK(setenv("RLOCK_SPIN", "0", 1) == 0);
    execl("/proc/self/exe", "spinning", __func__, (char *)NULL);
    FAIL("exec", errno);
}
