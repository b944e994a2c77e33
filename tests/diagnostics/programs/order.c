/* Programs for --check. */
#include "common.h"

static pthread_mutex_t lock_a = PTHREAD_MUTEX_INITIALIZER;
static pthread_mutex_t lock_b = PTHREAD_MUTEX_INITIALIZER;
static pthread_mutex_t lock_c = PTHREAD_MUTEX_INITIALIZER;
static pthread_rwlock_t rwlock_x = PTHREAD_RWLOCK_INITIALIZER;
static pthread_rwlock_t rwlock_y = PTHREAD_RWLOCK_INITIALIZER;
static atomic_int arrived;

/* a, b and c are mutexes. x and y are write locks, and X and Y read locks. */
FRAME static void take(char letter, int try) {
    pthread_rwlock_t *rwlock = strchr("xX", letter) ? &rwlock_x : &rwlock_y;
    pthread_mutex_t *mutex = letter == 'a' ? &lock_a : letter == 'b' ? &lock_b : &lock_c;
    if (strchr("XY", letter)) {
        pthread_rwlock_rdlock(rwlock);
    } else if (strchr("xy", letter)) {
        pthread_rwlock_wrlock(rwlock);
    } else if (try) {
        EXPECT(pthread_mutex_trylock(mutex) == 0);
    } else {
        pthread_mutex_lock(mutex);
    }
}

static void release(char letter) {
    if (strchr("xXyY", letter)) {
        pthread_rwlock_unlock(strchr("xX", letter) ? &rwlock_x : &rwlock_y);
    } else if (strchr("abc", letter)) {
        pthread_mutex_unlock(letter == 'a' ? &lock_a : letter == 'b' ? &lock_b : &lock_c);
    }
}

/* "?" makes the next lock a trylock, and "." waits for another thread to reach its own ".". */
static void *follow(void *word) {
    int try = 0;
    for (const char *letter = word; *letter; try = *letter++ == '?') {
        if (*letter == '.') {
            arrived++;
            await(&arrived, 2);
        } else if (*letter != '?') {
            take(*letter, try);
        }
    }
    for (const char *letter = word; *letter; letter++) {
        release(*letter);
    }
    return NULL;
}

static void in_turn(void) {
    for (char **word = arguments; *word; word++) {
        join(start(follow, *word));
    }
}

static void at_once(void) {
    pthread_t other = start(follow, arguments[0]);
    follow(arguments[1]);
    join(other);
}

FRAME static void forwards(void) {
    pthread_mutex_lock(&lock_a); /* @a_first */
    pthread_mutex_lock(&lock_b); /* @b_second */
    pthread_mutex_unlock(&lock_b);
    pthread_mutex_unlock(&lock_a);
}

FRAME static void backwards(void) {
    pthread_mutex_lock(&lock_b); /* @b_first */
    pthread_mutex_lock(&lock_a); /* @a_second */
    pthread_mutex_unlock(&lock_a);
    pthread_mutex_unlock(&lock_b);
}

static void inversion(void) {
    forwards();
    backwards();
}

/* With no init or destroy, as std::mutex does it, and then with them. */
static void same_address(void) {
    forwards();
    memset(&lock_b, 0, sizeof lock_b);
    backwards();
    pthread_mutex_destroy(&lock_b);
    pthread_mutex_init(&lock_b, NULL);
    forwards();
    follow("ax");
    memset(&rwlock_x, 0, sizeof rwlock_x);
    follow("xa");
}

static void inversion_after_many_locks(void) {
    for (int i = 0; i < 1000000; i++) {
        pthread_mutex_t brief = PTHREAD_MUTEX_INITIALIZER;
        pthread_mutex_lock(&lock_c);
        pthread_mutex_lock(&brief);
        pthread_mutex_unlock(&brief);
        pthread_mutex_unlock(&lock_c);
    }
    inversion();
}

static void with_type(pthread_mutex_t *mutex, int type) {
    pthread_mutexattr_t attributes;
    pthread_mutexattr_init(&attributes);
    pthread_mutexattr_settype(&attributes, type);
    pthread_mutex_init(mutex, &attributes);
}

static void recursion(void) {
    with_type(&lock_a, PTHREAD_MUTEX_RECURSIVE);
    follow("aba");
    follow("XcX");
}

static void refused_relock(void) {
    with_type(&lock_a, PTHREAD_MUTEX_ERRORCHECK);
    pthread_mutex_lock(&lock_a);
    EXPECT(pthread_mutex_lock(&lock_a) == EDEADLK);
    pthread_mutex_unlock(&lock_a);
}

static void destroy_held(void) {
    take('a', 0);
    EXPECT(pthread_mutex_destroy(&lock_a) == EBUSY);
}

static void destroy_held_rwlock(void) {
    take('X', 0);
    pthread_rwlock_destroy(&rwlock_x);
}

/* glibc lets a program do this. The bytes where it marks a shared lock are zero. */
static void destroy_uninitialised(void) {
    memcpy(&rwlock_x, "some old text on the heap", 24);
    EXPECT(pthread_rwlock_destroy(&rwlock_x) == 0);
    long numbers[] = {-1, 0, getpid()};
    memcpy(&rwlock_x, numbers, sizeof numbers);
    EXPECT(pthread_rwlock_destroy(&rwlock_x) == 0);
}

static void *unlock_a(void *unused) {
    pthread_mutex_unlock(&lock_a);
    return unused;
}

/* The main thread no longer holds a when it takes b. */
static void foreign_unlock(void) {
    take('a', 0);
    join(start(unlock_a, NULL));
    follow("b");
    follow("ba");
    exit(5);
}

static void unlock_after_fork(void) {
    take('a', 0);
    pid_t child = fork();
    release('a');
    follow("ab");
    if (child == 0) {
        _exit(0);
    }
    waitpid(child, NULL, 0);
}

static void long_wait(void) {
    take('a', 0);
    pthread_t waiter = start(follow, "ba");
    let_waits_grow_long();
    release('a');
    join(waiter);
}

/* The wait takes a again while b is held. */
static void cond_wait_under_inner_lock(void) {
    pthread_cond_t never = PTHREAD_COND_INITIALIZER;
    const struct timespec past = {0, 0};
    take('a', 0);
    take('b', 0);
    EXPECT(pthread_cond_timedwait(&never, &lock_a, &past) == ETIMEDOUT); /* @cond */
}

void __register_frame_info(const void *table, void *object);

/* As a JIT does. Registering takes a pthread mutex, and from then on so does libgcc's unwinder. */
static void registered_frames(void) {
    static const unsigned no_functions[] = {12, 0, 0x78010001, 0x10, 0};
    static long objects[2][16];
    __register_frame_info(no_functions, objects[0]);
    __register_frame_info(no_functions, objects[1]);
    inversion();
}

static struct timespec in_ms(int ms) {
    struct timespec time;
    clock_gettime(CLOCK_REALTIME, &time);
    long long ns = time.tv_nsec + ms * 1000000LL;
    return (struct timespec){time.tv_sec + ns / 1000000000, ns % 1000000000};
}

static void *write_x(void *ms) {
    struct timespec deadline = in_ms(*(int *)ms);
    if (*(int *)ms == 0) {
        pthread_rwlock_wrlock(&rwlock_x);
    }
    EXPECT(pthread_rwlock_timedwrlock(&rwlock_x, &deadline) == ETIMEDOUT);
    return NULL;
}

/* The second read waits for the writer, whose time-out is the argument; 0 is none. */
static void read_again_behind_writer(void) {
    int ms = atoi(arguments[0]);
    pthread_rwlockattr_t attributes;
    pthread_rwlockattr_init(&attributes);
    pthread_rwlockattr_setkind_np(&attributes, PTHREAD_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP);
    pthread_rwlock_init(&rwlock_x, &attributes);
    take('X', 0);
    pthread_t writer = start(write_x, &ms);
    await_others_asleep();
    take('X', 0);
    join(writer);
}

static void *fail_to_unlock_a(void *unused) {
    EXPECT(pthread_mutex_unlock(&lock_a) == EPERM);
    return unused;
}

static void refused_unlock(void) {
    pthread_mutexattr_t attributes;
    pthread_mutexattr_init(&attributes);
    pthread_mutexattr_setrobust(&attributes, PTHREAD_MUTEX_ROBUST);
    pthread_mutex_init(&lock_a, &attributes);
    take('a', 0);
    join(start(fail_to_unlock_a, NULL));
    release('a');
    inversion();
}

static void timed_semaphore(void) {
    const struct timespec past = {0, 0};
    take('a', 0);
    EXPECT(pthread_mutex_timedlock(&lock_a, &past) == ETIMEDOUT);
    join(start(unlock_a, NULL));
}

static void destroyed_hold(void) {
    follow("ax");
    take('x', 0);
    pthread_rwlock_destroy(&rwlock_x);
    follow("a");
}

/* A new lock appears where a held one was, and is taken inside b. */
static void overwritten_hold(void) {
    take('a', 0);
    memset(&lock_a, 0, sizeof lock_a);
    backwards();
    forwards();
}

static void *hold_own_lock(void *unused) {
    pthread_mutex_t own = PTHREAD_MUTEX_INITIALIZER;
    pthread_mutex_lock(&own);
    return unused;
}

/* More threads end with a lock held than the recording has places. */
static void inversion_after_dead_holders(void) {
    for (int batch = 0; batch < 2; batch++) {
        for (int i = 0; i < 2100; i++) {
            join(start(hold_own_lock, NULL));
        }
        await_inspection();
        await_inspection();
    }
    inversion();
}

static pthread_mutex_t accounts[64];

FRAME static void transfer(int from, int to) {
    pthread_mutex_lock(&accounts[from]);
    pthread_mutex_lock(&accounts[to]);
    pthread_mutex_unlock(&accounts[to]);
    pthread_mutex_unlock(&accounts[from]);
}

static void *teller(void *word) {
    int from, to;
    EXPECT(sscanf(word, "%d>%d", &from, &to) == 2);
    transfer(from, to);
    return NULL;
}

/* Each word is FROM>TO. Every transfer has the same stack, and every lock the same first use. */
static void transfers(void) {
    for (size_t i = 0; i < COUNT(accounts); i++) {
        pthread_mutex_init(&accounts[i], NULL);
    }
    for (char **word = arguments; *word; word++) {
        join(start(teller, *word));
    }
}

int main(int argc, char **argv) {
    (void)argc;
    const struct scenario scenarios[] = {
        SCENARIO(in_turn),
        SCENARIO(at_once),
        SCENARIO(inversion),
        SCENARIO(transfers),
        SCENARIO(same_address),
        SCENARIO(inversion_after_many_locks),
        SCENARIO(recursion),
        SCENARIO(refused_relock),
        SCENARIO(destroy_held),
        SCENARIO(destroy_held_rwlock),
        SCENARIO(destroy_uninitialised),
        SCENARIO(foreign_unlock),
        SCENARIO(unlock_after_fork),
        SCENARIO(long_wait),
        SCENARIO(cond_wait_under_inner_lock),
        SCENARIO(registered_frames),
        SCENARIO(read_again_behind_writer),
        SCENARIO(refused_unlock),
        SCENARIO(timed_semaphore),
        SCENARIO(destroyed_hold),
        SCENARIO(overwritten_hold),
        SCENARIO(inversion_after_dead_holders),
    };
    return run_scenario(scenarios, COUNT(scenarios), argv);
}
