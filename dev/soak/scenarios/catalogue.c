/* Every sound algorithm of rlock_any in turn, one for each burst: exclusion, and no lost update. */
#include "../soak.h"

static rlock_any_t *any;
static struct lock guarded; /* only its counts are used */
static size_t turn;
static int threads;

static bool is_one_of(const char *name, const char *first, const char *second) {
    return strcmp(name, first) == 0 || strcmp(name, second) == 0;
}

/* dekker and peterson serve only two threads. ticket-spin and mcs hand over in order and never
 * sleep, so with more threads than CPUs each hand-off can take a time slice. */
static bool suits(const char *name) {
    return rlock_any_is_sound(name) && (threads == 2 || !is_one_of(name, "dekker", "peterson")) &&
           (threads <= 3 || !is_one_of(name, "ticket-spin", "mcs"));
}

static const char *next_name(void) {
    if (one_in(2)) {
        return (const char *[]){"rlock", "ticket", "spin"}[below(3)];
    }
    do {
        turn = rlock_any_name(turn + 1) ? turn + 1 : 0;
    } while (!suits(rlock_any_name(turn)));
    return rlock_any_name(turn);
}

static void prepare(void) {
    const char *name = next_name();
    any = strcmp(name, "two-phase") == 0 ? rlock_any_new_two_phase(below(20000))
                                         : rlock_any_new(name);
    CHECK(any);
    watch(name, any, 32);
}

static void burst(int index) {
    (void)index;
    for (int left = 1 + below(4); left > 0; left--) {
        struct wait wait = {.how = one_in(4) ? TRY : BLOCK};
        if (granted(wait.how == TRY ? CALL(any_trylock, any) : CALL(any_lock, any), &wait, EBUSY)) {
            lock_update(&guarded);
            OK(CALL(any_unlock, any));
        }
        dawdle();
    }
}

static void verify(void) {
    OK(CALL(any_trylock, any));
    EQUAL(guarded.updates, guarded.expected);
    OK(CALL(any_unlock, any));
    OK(CALL(any_free, any));
}

void soak_catalogue(void) {
    threads = one_in(3) ? 2 : team_size();
    for (int left = below(32); left > 0; left--) {
        next_name();
    }
    run_team((struct work){threads, burst, prepare, verify, 0});
}
