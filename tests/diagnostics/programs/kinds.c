/* Two locks of each kind, in one process or in shared memory. The first argument is the kind. */
#include "common.h"
#include "rlock.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <sys/shm.h>
#include <sys/syscall.h>

enum { PAGE = 1 << 16, RESERVED = 1 << 30, READ_WRITE = PROT_READ | PROT_WRITE };

union lock {
    spin_lock_t small;
    pthread_spinlock_t spin;
    pthread_mutex_t mutex;
    pthread_rwlock_t rwlock;
    rlock_any_t *any;
};

struct memory {
    union lock locks[2];
    pthread_cond_t cond;
    atomic_int arrived;
};

static int is(const char *kind) {
    return strcmp(arguments[0], kind) == 0;
}

static void init(union lock *lock) {
    pthread_mutexattr_t mutex;
    pthread_rwlockattr_t rwlock;
    pthread_mutexattr_init(&mutex);
    pthread_rwlockattr_init(&rwlock);
    pthread_mutexattr_setpshared(&mutex, PTHREAD_PROCESS_SHARED);
    pthread_rwlockattr_setpshared(&rwlock, PTHREAD_PROCESS_SHARED);
    pthread_mutexattr_setrobust(&mutex, is("robust") ? PTHREAD_MUTEX_ROBUST : PTHREAD_MUTEX_STALLED);
    pthread_mutexattr_setprotocol(&mutex, is("inherit") ? PTHREAD_PRIO_INHERIT : PTHREAD_PRIO_NONE);
    if (is("small")) {
        lock->small = (spin_lock_t)SPIN_LOCK_INITIALIZER;
    } else if (is("any")) {
        lock->any = rlock_any_new("two-phase");
    } else if (is("spin") || is("mixed")) {
        EXPECT(pthread_spin_init(&lock->spin, PTHREAD_PROCESS_SHARED) == 0);
    } else if (is("rwlock")) {
        EXPECT(pthread_rwlock_init(&lock->rwlock, &rwlock) == 0);
    } else {
        EXPECT(pthread_mutex_init(&lock->mutex, &mutex) == 0);
    }
}

/* A "mixed" lock is taken by pthread's name when it is the outer one, and otherwise by rlock's. */
FRAME static void take(union lock *lock, int is_outer) {
    int error = is("small")                  ? spin_lock(&lock->small)
                : is("any")                  ? rlock_any_lock(lock->any)
                : is("mixed") && is_outer    ? pthread_spin_lock(&lock->spin)
                : is("spin") || is("mixed")  ? rlock_spin_lock(&lock->spin)
                : is("rwlock")               ? pthread_rwlock_wrlock(&lock->rwlock)
                                             : rlock_mutex_lock((rlock_mutex_t *)lock);
    EXPECT(error == 0);
}

static void release(union lock *lock) {
    int error = is("small")                 ? spin_unlock(&lock->small)
                : is("any")                 ? rlock_any_unlock(lock->any)
                : is("spin") || is("mixed") ? rlock_spin_unlock(&lock->spin)
                : is("rwlock")              ? pthread_rwlock_unlock(&lock->rwlock)
                                            : rlock_mutex_unlock((rlock_mutex_t *)lock);
    EXPECT(error == 0);
}

static void nest(struct memory *memory, int outer) {
    take(&memory->locks[outer], 1);
    take(&memory->locks[!outer], 0);
    release(&memory->locks[!outer]);
    release(&memory->locks[outer]);
}

static struct memory *with_locks(struct memory *memory) {
    init(&memory->locks[0]);
    init(&memory->locks[1]);
    return memory;
}

static struct memory *anonymous(int sharing) {
    return with_locks(mmap(NULL, PAGE, READ_WRITE, sharing | MAP_ANONYMOUS, -1, 0));
}

static int open_file(const char *name) {
    int file = open(name, O_RDWR | O_CREAT, 0600);
    EXPECT(ftruncate(file, 2 * PAGE) == 0);
    return file;
}

/* The file's second page, in a mapping that starts at page `first`. */
static struct memory *in_file(const char *name, int first, void *at) {
    int file = open_file(name), flags = MAP_SHARED | (at ? MAP_FIXED : 0);
    char *start = mmap(at, (2 - first) * PAGE, READ_WRITE, flags, file, first * PAGE);
    EXPECT(start != MAP_FAILED);
    return (struct memory *)(start + (1 - first) * PAGE);
}

static void await_child(void) {
    int status;
    EXPECT(wait(&status) > 0 && status == 0);
}

/* Starts this program afresh. */
static void spawn(const char *scenario, const char *word) {
    if (fork() == 0) {
        execl("/proc/self/exe", "kinds", scenario, arguments[0], word, (char *)NULL);
        _exit(97);
    }
}

static void inversion(void) {
    struct memory *memory = anonymous(MAP_PRIVATE);
    nest(memory, 0);
    nest(memory, 1);
}

static void new_locks_at_old_addresses(void) {
    struct memory *memory = anonymous(MAP_PRIVATE);
    nest(memory, 0);
    nest(with_locks(memory), 1);
}

static void forked_copies(void) {
    struct memory *memory = anonymous(MAP_PRIVATE);
    for (int outer = 0; outer < 2; outer++) {
        if (fork() == 0) {
            nest(memory, outer);
            _exit(0);
        }
        await_child();
    }
}

static void invert_in_file(void) {
    nest(in_file(arguments[1], 1, NULL), 1);
}

static void one_file(void) {
    nest(with_locks(in_file("locks", 0, NULL)), 0);
    spawn("invert_in_file", "locks");
    await_child();
}

static void two_files(void) {
    with_locks(in_file("others", 0, NULL));
    nest(with_locks(in_file("locks", 0, NULL)), 0);
    spawn("invert_in_file", "others");
    await_child();
}

static void file_replaced(void) {
    struct memory *first = with_locks(in_file("others", 1, NULL));
    nest(first, 1);
    nest(with_locks(in_file("locks", 1, first)), 0);
    spawn("invert_in_file", "locks");
    await_child();
}

static void private_memory_replaced(void) {
    struct memory *first = anonymous(MAP_PRIVATE);
    nest(first, 0);
    nest(with_locks(in_file("locks", 1, first)), 0);
    spawn("invert_in_file", "locks");
    await_child();
}

static void initialised_again(void) {
    nest(with_locks(in_file("locks", 0, NULL)), 0);
    with_locks(in_file("locks", 1, NULL));
    spawn("invert_in_file", "locks");
    await_child();
}

static void system_v(void) {
    int segment = shmget(IPC_PRIVATE, PAGE, 0600);
    struct memory *first = shmat(segment, NULL, 0), *second = shmat(segment, NULL, 0);
    EXPECT(shmctl(segment, IPC_RMID, NULL) == 0);
    nest(with_locks(first), 0);
    nest(second, 1);
}

/* In the scenarios from here to `held_while_replaced`, no lock is initialised at the address that is
 * used again. */
static void files_in_turn(void) {
    with_locks(in_file("locks", 1, NULL));
    struct memory *place = with_locks(in_file("others", 1, NULL));
    nest(place, 0);
    nest(in_file("locks", 1, place), 1);
}

static void copies_in_turn(void) {
    with_locks(in_file("locks", 1, NULL));
    int file = open_file("locks");
    void *place = anonymous(MAP_PRIVATE);
    for (int outer = 0; outer < 2; outer++) {
        nest(mmap(place, PAGE, READ_WRITE, MAP_PRIVATE | MAP_FIXED, file, PAGE), outer);
    }
}

/* A second view of some locks replaces other memory, by the call that the next argument names. */
static void view_replaces(struct memory *place) {
    int segment = shmget(IPC_PRIVATE, PAGE, 0600), is_segment = strcmp(arguments[1], "shmat") == 0;
    struct memory *first = is_segment ? shmat(segment, NULL, 0) : in_file("locks", 1, NULL);
    EXPECT(shmctl(segment, IPC_RMID, NULL) == 0);
    nest(with_locks(first), 0);
    nest(place, 1);
    if (is_segment) {
        EXPECT(shmat(segment, place, SHM_REMAP) == place);
    } else if (strcmp(arguments[1], "mremap") == 0) {
        EXPECT(mremap(first, PAGE, PAGE, MREMAP_MAYMOVE | MREMAP_FIXED, place) == place);
    } else {
        size_t length = strcmp(arguments[1], "huge") == 0 ? RESERVED : PAGE;
        EXPECT(mmap64(place, length, READ_WRITE, MAP_SHARED | MAP_FIXED, open_file("locks"), PAGE) == place);
    }
    nest(place, 1);
}

static void over_private(void) {
    void *place = mmap(NULL, RESERVED, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    EXPECT(mprotect(place, PAGE, READ_WRITE) == 0);
    view_replaces(with_locks(place));
}

static void over_shared(void) {
    view_replaces(anonymous(MAP_SHARED));
}

static void over_static(void) {
    static char pages[2 * PAGE];
    view_replaces(with_locks((void *)(pages + PAGE - (size_t)pages % PAGE)));
}

/* As `malloc` would, maps private memory where shared memory was, with no call that can be wrapped.
 * The locks that are copied there are new ones. */
static void shared_memory_gone(void) {
    int segment = shmget(IPC_PRIVATE, PAGE, 0600), is_segment = strcmp(arguments[1], "shmdt") == 0;
    struct memory *place = is_segment ? shmat(segment, NULL, 0) : anonymous(MAP_SHARED);
    EXPECT(shmctl(segment, IPC_RMID, NULL) == 0);
    nest(with_locks(place), 0);
    struct memory saved = *place;
    EXPECT((is_segment ? shmdt(place) : munmap(place, PAGE)) == 0);
    long flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED;
    EXPECT(syscall(SYS_mmap, place, (long)PAGE, (long)READ_WRITE, flags, -1L, 0L) == (long)place);
    *place = saved;
    nest(place, 1);
}

/* The lock that is held is unlocked through another view, after one at its old address was taken. */
static void held_while_replaced(void) {
    struct memory *locks = with_locks(in_file("locks", 1, NULL));
    struct memory *others = with_locks(in_file("others", 1, NULL)), *place = in_file("locks", 1, NULL);
    take(place->locks, 1);
    take(in_file("others", 1, place)->locks, 0);
    release(place->locks);
    release(locks->locks);
    take(others->locks, 1);
    take(locks->locks, 0);
    release(locks->locks);
    release(others->locks);
}

static void mapped_unseen(void) {
    long flags = MAP_SHARED | MAP_ANONYMOUS;
    nest(with_locks((void *)syscall(SYS_mmap, NULL, (long)PAGE, (long)READ_WRITE, flags, -1L, 0L)), 0);
}

static void collide(struct memory *memory, int outer) {
    take(&memory->locks[outer], 1);
    memory->arrived++;
    await(&memory->arrived, 2);
    take(&memory->locks[!outer], 0);
}

static void collide_in_file(void) {
    collide(in_file(arguments[1], 1, NULL), 1);
}

static void deadlock(void) {
    struct memory *memory = with_locks(in_file("locks", 0, NULL));
    spawn("collide_in_file", "locks");
    collide(memory, 0);
}

static void release_in_file(void) {
    release(&in_file(arguments[1], 1, NULL)->locks[0]);
}

/* The parent waits for the child as on a semaphore. */
static void passed_on(void) {
    struct memory *memory = with_locks(in_file("locks", 0, NULL));
    take(&memory->locks[0], 1);
    spawn("release_in_file", "locks");
    await_child();
    nest(memory, 0);
    nest(memory, 1);
}

/* The wait takes the outer lock again while the inner one is held. */
static void cond_wait(void) {
    struct memory *memory = anonymous(MAP_SHARED);
    struct timespec past = {0, 0};
    pthread_condattr_t shared;
    pthread_condattr_init(&shared);
    pthread_condattr_setpshared(&shared, PTHREAD_PROCESS_SHARED);
    pthread_cond_init(&memory->cond, &shared);
    take(&memory->locks[0], 1);
    take(&memory->locks[1], 0);
    EXPECT(pthread_cond_timedwait(&memory->cond, &memory->locks[0].mutex, &past) == ETIMEDOUT);
    release(&memory->locks[1]);
    release(&memory->locks[0]);
}

static void *visit(void *memory) {
    ((struct memory *)memory)->arrived++;
    take(memory, 1);
    release(memory);
    return NULL;
}

static void contend(void) {
    struct memory *memory = anonymous(MAP_SHARED);
    take(memory->locks, 1);
    pthread_t other = start(visit, memory);
    await(&memory->arrived, 1);
    keep_others_waiting(20);
    release(memory->locks);
    join(other);
}

static void print_limit(void) {
    printf("%d", rlock_spin_limit != 0);
}

int main(int argc, char **argv) {
    (void)argc;
    const struct scenario scenarios[] = {
        SCENARIO(inversion),       SCENARIO(new_locks_at_old_addresses),
        SCENARIO(forked_copies),   SCENARIO(invert_in_file),
        SCENARIO(one_file),        SCENARIO(two_files),
        SCENARIO(file_replaced),   SCENARIO(initialised_again),
        SCENARIO(system_v),        SCENARIO(collide_in_file),
        SCENARIO(deadlock),        SCENARIO(release_in_file),
        SCENARIO(passed_on),       SCENARIO(cond_wait),
        SCENARIO(contend),         SCENARIO(print_limit),
        SCENARIO(files_in_turn),   SCENARIO(private_memory_replaced),
        SCENARIO(copies_in_turn),  SCENARIO(over_private),
        SCENARIO(over_shared),     SCENARIO(over_static),
        SCENARIO(mapped_unseen),   SCENARIO(shared_memory_gone),
        SCENARIO(held_while_replaced),
    };
    return run_scenario(scenarios, COUNT(scenarios), argv);
}
