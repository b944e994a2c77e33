/* Waits of a few microseconds, which end in a spin, behind holds of two lengths. The lengths
 * alternate, which samples at a fixed period would not see.
 *
 * Prints the waiting behind the longer holds, that behind the shorter ones, and how much of both
 * was in waits so long that a thread must have lost its CPU. */
#include "common.h"

enum { ROUNDS = 4000, LONG_WAIT_NS = 100000 };

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static atomic_int turn, ping;
static long long longer_ns, shorter_ns, preempted_ns;

/* A spin succeeds only while both threads run. So each gets a CPU of its own, and where that is
 * permitted, priority over other programs. */
static void take_nth_cpu(int nth) {
    cpu_set_t cpus;
    EXPECT(sched_getaffinity(getppid(), sizeof cpus, &cpus) == 0);
    for (int cpu = 0; cpu < CPU_SETSIZE; cpu++) {
        if (CPU_ISSET(cpu, &cpus) && nth-- != 0) {
            CPU_CLR(cpu, &cpus);
        }
    }
    EXPECT(sched_setaffinity(0, sizeof cpus, &cpus) == 0);
    sched_setscheduler(0, SCHED_FIFO, &(struct sched_param){.sched_priority = 1});
}

/* Naps if the other thread is slow, so as to have CPU time left when that one runs again. */
static void nap_if_idle(long long *since) {
    if (now_ns() - *since > 300000) {
        usleep(50);
        *since = now_ns();
    }
}

/* Answers pings meanwhile. */
static void await_turn(int wanted) {
    for (long long since = now_ns(); turn < wanted; nap_if_idle(&since)) {
        if (ping) {
            ping = 0;
            since = now_ns();
        }
    }
}

/* Returns once the other thread answers at once, which shows that it has a CPU. */
static void await_other_running(void) {
    long long asked;
    do {
        asked = now_ns();
        ping = 1;
        for (long long since = asked; ping;) {
            nap_if_idle(&since);
        }
    } while (now_ns() - asked > 20000);
}

FRAME static void hold_for(int round, long long ns) {
    pthread_mutex_lock(&lock);
    turn = 3 * round + 1;
    await_turn(3 * round + 2);
    spin_ns(ns);
    pthread_mutex_unlock(&lock);
    await_turn(3 * round + 3);
    NO_TAIL_CALL;
}

FRAME static void hold_longer(int round) {
    hold_for(round, 12000); /* about as long as a waiter spins */
    NO_TAIL_CALL;
}

FRAME static void hold_shorter(int round) {
    hold_for(round, 2000);
    NO_TAIL_CALL;
}

FRAME static long long wait_timed(void) {
    long long before = now_ns();
    pthread_mutex_lock(&lock);
    long long waited = now_ns() - before;
    pthread_mutex_unlock(&lock);
    preempted_ns += waited > LONG_WAIT_NS ? waited : 0;
    return waited;
}

FRAME static void wait_longer(void) {
    longer_ns += wait_timed();
}

FRAME static void wait_shorter(void) {
    shorter_ns += wait_timed();
}

static void *wait_in_each_round(void *unused) {
    take_nth_cpu(1);
    for (int round = 0; round < ROUNDS; round++) {
        await_turn(3 * round + 1);
        await_other_running();
        turn++;
        (round % 2 == 0 ? wait_longer : wait_shorter)();
        turn++;
    }
    return unused;
}

int main(void) {
    pthread_t waiter = start(wait_in_each_round, NULL);
    take_nth_cpu(0);
    for (int round = 0; round < ROUNDS; round++) {
        (round % 2 == 0 ? hold_longer : hold_shorter)(round);
    }
    join(waiter);
    printf("%lld %lld %lld\n", longer_ns, shorter_ns, preempted_ns);
    return 0;
}
