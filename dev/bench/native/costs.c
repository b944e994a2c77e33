/* Times the processor's and the kernel's basic steps, for the simulator. No lock takes part. */
#include <linux/futex.h>
#include <pthread.h>
#include <sched.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "harness.h"

enum { TRIALS = 101, REPEATS = 100, FALL_ASLEEP_NS = 20000 };

#ifdef __x86_64__
#define PAUSE() __builtin_ia32_pause()
#define READ_TICKS() (__builtin_ia32_rdtsc() / 3) /* as `sys::ticks` does */
#else
#define PAUSE() __asm__ volatile("isb")
#define READ_TICKS() now_ns()
#endif

/* The median time of `step`, in nanoseconds. */
#define TIME(step)                                                                                 \
    ({                                                                                             \
        struct times *times = new_times();                                                         \
        for (int trial = 0; trial < TRIALS; trial++) {                                             \
            uint64_t start = now_ns();                                                             \
            for (int repeat = 0; repeat < REPEATS; repeat++) {                                     \
                step;                                                                              \
            }                                                                                      \
            record(times, now_ns() - start);                                                       \
        }                                                                                          \
        percentile(times, 50) / REPEATS;                                                           \
    })

static _Atomic uint32_t turn; /* 1 while it is the partner's */
static _Atomic uint64_t woke_ns;
static _Atomic bool is_over;

static void futex(int operation, uint32_t value) {
    syscall(SYS_futex, &turn, operation, value, NULL, NULL, 0);
}

static void pass_turn(uint32_t to) {
    turn = to;
    futex(FUTEX_WAKE_PRIVATE, 1);
}

static void await_turn(uint32_t mine) {
    while (turn != mine) {
        futex(FUTEX_WAIT_PRIVATE, !mine);
    }
}

static void *answer(void *cpu) {
    stay_on_cpu((uintptr_t)cpu);
    for (await_turn(1); !is_over; await_turn(1)) {
        woke_ns = now_ns();
        pass_turn(0);
    }
    return NULL;
}

static void *keep_yielding(void *cpu) {
    stay_on_cpu((uintptr_t)cpu);
    while (!is_over) {
        sched_yield();
    }
    return NULL;
}

static pthread_t start(void *(*partner)(void *), uintptr_t cpu) {
    pthread_t thread;
    turn = 0;
    is_over = false;
    require(pthread_create(&thread, NULL, partner, (void *)cpu) == 0, "cannot start a thread");
    return thread;
}

static void stop(pthread_t partner) {
    is_over = true;
    pass_turn(1);
    pthread_join(partner, NULL);
}

static double at_least_zero(double ns) {
    return ns > 0 ? ns : 0;
}

int main(void) {
    /* It must start before this thread is kept to one CPU, to be allowed the other. */
    pthread_t partner = start(answer, 1);
    stay_on_cpu(0);
    struct times *calls = new_times();
    struct times *arrivals = new_times();
    for (int trial = 0; trial < 5 * TRIALS; trial++) {
        spin_until(now_ns() + FALL_ASLEEP_NS);
        uint64_t asked = now_ns();
        pass_turn(1);
        record(calls, now_ns() - asked);
        while (turn != 0) {
        }
        record(arrivals, woke_ns - asked);
    }
    stop(partner);

    uint64_t first_ns = now_ns(), first_ticks = READ_TICKS();
    volatile uint64_t ticks;
    report("exchange", TIME(turn++));
    report("pause", TIME(PAUSE()));
    report("read-ticks", TIME(ticks = READ_TICKS()));
    double system_call = TIME(futex(FUTEX_WAKE_PRIVATE, 1));
    report("tick", (double)(now_ns() - first_ns) / (double)(READ_TICKS() - first_ticks));
    (void)ticks;

    /* On one CPU, each turn of these two loops has two switches. */
    partner = start(keep_yielding, 0);
    double a_switch = at_least_zero(TIME(sched_yield()) / 2 - system_call);
    stop(partner);
    partner = start(answer, 0);
    double hand_over = TIME(pass_turn(1); await_turn(0)) / 2;
    stop(partner);

    double call = percentile(calls, 50);
    report("system-call", system_call);
    report("switch", a_switch);
    report("wake-busy", at_least_zero(hand_over - 2 * system_call - a_switch));
    report("wake-idle", at_least_zero(call - system_call));
    report("leave-idle", at_least_zero(percentile(arrivals, 50) - call - a_switch));
    return 0;
}
