/* What the soak's files share. main.c says how a run goes. */
#ifndef SOAK_H
#define SOAK_H

#include <errno.h>
#include <pthread.h>
#include <rlock.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define LENGTH(array) (sizeof(array) / sizeof *(array))

/* main.c: one round's conditions, and the counts that all of its processes share. */

struct conditions {
    uint64_t seed;
    bool preloaded; /* pthread's names are rlock's too */
    bool inherits;  /* the inheriting kinds of mutex really do */
    bool signals;
    bool delays;
    bool spurious;
    bool refusals;
    enum { ANY_CPU, ONE_CPU, MOVING } pinning;
};

enum event { TIME_OUTS, SIGNALS, CANCELS, FORKS, KILLS, DEAD_OWNERS, DELAYS, SPURIOUS, EVENTS };

struct slot {
    _Alignas(64) volatile uint64_t calls;
    const char *volatile inside;
    int thread;
};

struct board {
    atomic_ulong beats; /* the watchdog's measure of progress */
    atomic_ulong events[EVENTS];
    atomic_uint slots_used;
    struct slot slots[2048];
};

extern struct conditions conditions;
extern struct board *board;

/* chance.c: each thread's random choices. */

struct wait {
    enum { BLOCK, TRY, TIMED, CLOCKED } how;
    clockid_t clock;
    struct timespec deadline;
};

uint64_t scramble(uint64_t value);
void seed_thread(uint64_t seed);
uint64_t random_bits(void);
unsigned below(unsigned limit);
bool one_in(unsigned odds);
int64_t now(clockid_t clock);
void sleep_for(long nanoseconds);
void delay(void);
void dawdle(void);
struct wait any_wait(void);
struct wait timed_wait(void);
/* Whether `result` is 0. Fails unless it is that, `busy` from a try, or a time-out that is due. */
bool granted(int result, const struct wait *wait, int busy);

/* report.c: checks, and what a failure prints. */

extern _Thread_local struct slot *slot;

void take_slot(void);
void watch(const char *name, const void *object, size_t size);
void report_on_signals(void);
_Noreturn void fail(const char *file, int line, const char *what, long value);

#define WATCH(object) watch(#object, &(object), sizeof(object))
#define CHECK(fact) ((fact) ? (void)0 : fail(__FILE__, __LINE__, #fact, 0))
#define EQUAL(actual, expected)                                                                    \
    ({                                                                                             \
        long actual_ = (actual);                                                                   \
        if (actual_ != (long)(expected)) {                                                         \
            fail(__FILE__, __LINE__, #actual " == " #expected, actual_);                           \
        }                                                                                          \
    })
#define OK(call) EQUAL(call, 0)

/* Counts a call, shows it to the watchdog, and checks that it leaves errno alone. */
#define TRACED(name, call)                                                                         \
    ({                                                                                             \
        slot->inside = name;                                                                       \
        errno = EDOM;                                                                              \
        __auto_type result_ = (call);                                                              \
        CHECK(errno == EDOM);                                                                      \
        slot->inside = NULL;                                                                       \
        slot->calls++;                                                                             \
        result_;                                                                                   \
    })
#define EITHER_COPY(function, ...) (one_in(2) ? function(__VA_ARGS__) : (function)(__VA_ARGS__))
/* Calls rlock_NAME, by the header's macro if there is one, or else as exported. */
#define CALL(name, ...) TRACED(#name, EITHER_COPY(rlock_##name, __VA_ARGS__))
/* Like CALL, but may call pthread_NAME where that is the same lock. Pass objects as `void *`. */
#define TWIN(name, ...)                                                                            \
    (conditions.preloaded && one_in(2) ? TRACED("pthread_" #name, pthread_##name(__VA_ARGS__))     \
                                       : CALL(name, __VA_ARGS__))
/* Makes whichever of a family's four calls `wait` asks for. */
#define WAIT_BY(via, wait, object, block, try, timed, clocked)                                     \
    ((wait)->how == BLOCK   ? via(block, object)                                                   \
     : (wait)->how == TRY   ? via(try, object)                                                     \
     : (wait)->how == TIMED ? via(timed, object, &(wait)->deadline)                                \
                            : via(clocked, object, (wait)->clock, &(wait)->deadline))

static inline void count(enum event event) {
    atomic_fetch_add_explicit(&board->events[event], 1, memory_order_relaxed);
}

/* team.c: threads and processes.
 *
 * A team works in bursts of a few calls, and meets after each. Steady traffic would hide a lost
 * wake, since the next unlock repairs it; at a meeting it is a hang. */

struct work {
    int threads;
    void (*burst)(int index);
    void (*prepare)(void); /* before each burst, with every thread at rest; optional */
    void (*verify)(void);  /* after each, likewise */
    int bursts;            /* 0: as many as fit in the round */
};

int team_size(void);
void run_team(struct work work);
pthread_t start_thread(void (*body)(void *), void *argument);
void *join_thread(pthread_t thread);
pid_t start_process(void);
void join_process(pid_t child);
void *map_memory(size_t size, bool shared);

/* disturb.c: what is done to a team from outside. */

extern void (*volatile in_signal_handler)(void);

bool can_refuse_calls(void);
void impose_conditions(void);
void disturb(pthread_t thread);

/* locks.c: every lock behind one interface. */

enum kind {
    ZEROED_MUTEX,
    NORMAL_MUTEX,
    ADAPTIVE_MUTEX,
    RECURSIVE_MUTEX,
    CHECKED_MUTEX,
    INHERITING_MUTEX,
    SHARED_MUTEX,
    ROBUST_INHERITING_MUTEX,
    ROBUST_MUTEX,
    READERS_FIRST,
    WRITERS_FIRST,
    SHARED_RWLOCK,
    FUTEX_MUTEX,
    TICKET_LOCK,
    SPIN_LOCK,
    KINDS
};

struct lock {
    union {
        rlock_mutex_t mutex;
        rlock_rwlock_t rwlock;
    } bytes; /* the small locks fit too */
    enum kind kind;
    volatile int holder;
    volatile long updates; /* not atomic: the lock alone keeps it equal to `expected` */
    atomic_long expected;
};

#define ONE_OF(...)                                                                                \
    ({                                                                                             \
        const int choices_[] = {__VA_ARGS__};                                                      \
        choices_[below(LENGTH(choices_))];                                                         \
    })

bool can_inherit_priority(void);
bool is_mutex(enum kind kind);
bool is_rwlock(enum kind kind);
void lock_init(struct lock *lock, enum kind kind);
void lock_watch(struct lock *lock);
void lock_destroy(struct lock *lock);
bool lock_take(struct lock *lock, struct wait wait);
void lock_hold(struct lock *lock);
void lock_release(struct lock *lock);
/* For the holder: checks exclusion around an update. */
void lock_update(struct lock *lock);
/* A few updates, each after a wait that may fail. */
void lock_visit(struct lock *lock);
/* Checks, while no thread uses it, that the lock is free and no update was lost. */
void lock_verify(struct lock *lock);
/* One wait of any sort but TRY. Returns false if it timed out. */
bool cond_wait_by(void *cond, struct lock *lock, struct wait wait);

/* The scenarios. */

void soak_lock(void);
void soak_lock_all(void);
void soak_catalogue(void);
void soak_rwlock(void);
void soak_time_outs(void);
void soak_cond(void);
void soak_cancel(void);
void soak_barrier(void);
void soak_once(void);
void soak_waitgroup(void);
void soak_semaphore(void);
void soak_parker(void);
void soak_futex(void);
void soak_values(void);
void soak_lifetimes(void);
void soak_fork(void);
void soak_shared(void);
void soak_killed(void);
void soak_thousand_threads(void);
void soak_million_locks(void);

#endif
