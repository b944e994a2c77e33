/* Waits of a few microseconds, which end in a spin, behind holds of two lengths. The lengths
 * alternate, which samples at a fixed period would not see.
 *
 * A spin succeeds only while both threads have a CPU. So each batch of rounds has a lock of its own,
 * and the program goes on until enough batches have had no long wait. For each of those it prints
 * the lock's offset, and the waiting behind the longer and behind the shorter holds. */
#include "common.h"

enum { ROUNDS = 200, BATCHES = 20, LONG_WAIT_NS = 100000 };

static pthread_mutex_t locks[10000], *lock = locks;
static atomic_int turn, ping;
/* Of the present batch. */
static long long longer_ns, shorter_ns;
static int is_disturbed;

/* Keeps the two threads apart, where the scheduler might put them on one CPU. */
static void pin_to_nth_cpu(int nth) {
    cpu_set_t cpus;
    EXPECT(sched_getaffinity(getppid(), sizeof cpus, &cpus) == 0);
    for (int cpu = 0; cpu < CPU_SETSIZE; cpu++) {
        if (CPU_ISSET(cpu, &cpus) && nth-- != 0) {
            CPU_CLR(cpu, &cpus);
        }
    }
    EXPECT(sched_setaffinity(0, sizeof cpus, &cpus) == 0);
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
    pthread_mutex_lock(lock);
    turn = 3 * round + 1;
    await_turn(3 * round + 2);
    spin_ns(ns);
    pthread_mutex_unlock(lock);
    await_turn(3 * round + 3);
    NO_TAIL_CALL;
}

FRAME static void hold_longer(int round) {
    hold_for(round, 12000);
    NO_TAIL_CALL;
}

FRAME static void hold_shorter(int round) {
    hold_for(round, 2000);
    NO_TAIL_CALL;
}

FRAME static long long wait_timed(void) {
    long long before = now_ns();
    pthread_mutex_lock(lock);
    long long waited = now_ns() - before;
    pthread_mutex_unlock(lock);
    is_disturbed |= waited > LONG_WAIT_NS;
    return waited;
}

FRAME static void wait_longer(void) {
    longer_ns += wait_timed();
}

FRAME static void wait_shorter(void) {
    shorter_ns += wait_timed();
}

static void *wait_in_each_round(void *unused) {
    pin_to_nth_cpu(1);
    for (int round = 0;; round++) {
        await_turn(3 * round + 1);
        await_other_running();
        turn++;
        (round % 2 == 0 ? wait_longer : wait_shorter)();
        turn++;
    }
    return unused;
}

int main(void) {
    start(wait_in_each_round, NULL);
    pin_to_nth_cpu(0);
    for (int round = 0, batches = 0; batches < BATCHES; lock++) {
        EXPECT(lock < locks + COUNT(locks));
        longer_ns = shorter_ns = is_disturbed = 0;
        for (int i = 0; i < ROUNDS; i++, round++) {
            (round % 2 == 0 ? hold_longer : hold_shorter)(round);
        }
        if (!is_disturbed) {
            printf("%zu %lld %lld\n", (lock - locks) * sizeof *lock, longer_ns, shorter_ns);
            batches++;
        }
    }
    return 0;
}
