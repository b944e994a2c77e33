/* Programs for --check that hang, seem to, or misuse a lock. */
#include "common.h"

#include <fcntl.h>
#include <link.h>
#include <linux/futex.h>
#include <semaphore.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

static pthread_mutex_t state = PTHREAD_MUTEX_INITIALIZER;
static pthread_mutex_t inner = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t cond = PTHREAD_COND_INITIALIZER;
static atomic_int arrived;

static void *forget(void *mutex) {
    pthread_mutex_lock(mutex); /* @forget */
    arrived++;
    return NULL;
}

static void *visit(void *mutex) {
    pthread_mutex_lock(mutex); /* @visit */
    pthread_mutex_unlock(mutex);
    return NULL;
}

static void *release(void *mutex) {
    pthread_mutex_unlock(mutex); /* @release */
    NO_TAIL_CALL;
    return NULL;
}

/* Returns once `rlock` has had the time to end the program. */
static void outlast_the_checker(void) {
    let_waits_grow_long();
    await_inspection();
    await_inspection();
}

static void *release_late(void *mutex) {
    outlast_the_checker();
    return release(mutex);
}

static void *keep(void *mutex) {
    forget(mutex);
    pause();
    return NULL;
}

static void ended_holding(void) {
    join(start(forget, &state));
}

static void ended_holder(void) {
    ended_holding();
    visit(&state);
}

static void ended_main_thread(void) {
    forget(&state);
    start(visit, &state);
    pthread_exit(NULL);
}

static void *leave_to_destructor(void *key) {
    forget(&state);
    pthread_setspecific(*(pthread_key_t *)key, &state);
    return NULL;
}

static void destructor(void *mutex) {
    release(mutex);
}

static void released_by_destructor(void) {
    pthread_key_t key;
    pthread_key_create(&key, destructor);
    join(start(leave_to_destructor, &key));
}

/* Until the unlock, this looks like a lock whose holder has ended. */
static void slow_semaphore(void) {
    ended_holding();
    start(release_late, &state);
    visit(&state);
}

static void known_semaphore(void) {
    ended_holding();
    release(&state);
    slow_semaphore();
}

static void robust(void) {
    pthread_mutexattr_t attributes;
    pthread_mutexattr_init(&attributes);
    pthread_mutexattr_setrobust(&attributes, PTHREAD_MUTEX_ROBUST);
    pthread_mutex_init(&state, &attributes);
    ended_holding();
    EXPECT(pthread_mutex_lock(&state) == EOWNERDEAD);
    pthread_mutex_consistent(&state);
    pthread_t visitor = start(visit, &state);
    release_late(&state);
    join(visitor);
}

static void in_child(void (*function)(void)) {
    int status;
    if (fork() == 0) {
        function();
        _exit(0);
    }
    EXPECT(wait(&status) > 0 && status == 0);
}

static pthread_mutex_t *new_shared_mutex(void) {
    pthread_mutex_t *shared =
        mmap(NULL, sizeof *shared, PROT_READ | PROT_WRITE, MAP_ANONYMOUS | MAP_SHARED, -1, 0);
    pthread_mutexattr_t attributes;
    pthread_mutexattr_init(&attributes);
    pthread_mutexattr_setpshared(&attributes, PTHREAD_PROCESS_SHARED);
    pthread_mutex_init(shared, &attributes);
    return shared;
}

static void ended_process(void) {
    pthread_mutex_t *shared = new_shared_mutex();
    if (fork() == 0) {
        forget(shared);
        _exit(0);
    }
    wait(NULL);
    visit(shared);
}

static pthread_mutex_t *map_mutex(int file) {
    return mmap(NULL, sizeof(pthread_mutex_t), PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
}

static void forget_the_input(void) {
    forget(map_mutex(STDIN_FILENO));
}

static void become_the_holder(void) {
    execl("/proc/self/exe", "hangs", "forget_the_input", NULL);
}

static void ended_program(void) {
    EXPECT(dup2(memfd_create("mutex", 0), STDIN_FILENO) == 0 && ftruncate(STDIN_FILENO, 4096) == 0);
    pthread_mutex_t *shared = memcpy(map_mutex(STDIN_FILENO), new_shared_mutex(), sizeof *shared);
    in_child(become_the_holder);
    visit(shared);
}

static void unlocked_by_another_process(void) {
    pthread_mutex_t *shared = new_shared_mutex();
    forget(shared);
    if (fork() == 0) {
        release_late(shared);
        _exit(0);
    }
    visit(shared);
    wait(NULL);
}

static void unlocked_by_a_hidden_process(void) {
    pthread_mutex_t *shared = new_shared_mutex();
    forget(shared);
    if (fork() == 0) {
        prctl(PR_SET_DUMPABLE, 0);
        /* As a daemon, it is no descendant of rlock's. */
        if (fork() == 0) {
            release_late(shared);
        }
        _exit(0);
    }
    visit(shared);
    wait(NULL);
}

static void visit_on_another_thread(void) {
    join(start(visit, &state));
}

static void left_by_fork(void) {
    start(keep, &state);
    await(&arrived, 1);
    in_child(visit_on_another_thread);
}

static void release_for_a_visitor(void) {
    pthread_t visitor = start(visit, &state);
    release_late(&state);
    join(visitor);
}

static void held_by_the_forker(void) {
    forget(&state);
    in_child(release_for_a_visitor);
}

static void forgotten_unlock(void) {
    forget(&state);
    start(visit, &state);
    start(visit, &state);
    let_waits_grow_long();
}

/* The holder goes with its process, so the waiter was never without one. */
static void forgotten_in_a_child(void) {
    in_child(forgotten_unlock);
    await_inspection();
    await_inspection();
}

static void join_under_lock(void) {
    forget(&state);
    pthread_join(start(visit, &state), NULL); /* @join */
    NO_TAIL_CALL;
}

static pthread_once_t once = PTHREAD_ONCE_INIT;

static void set_up(void) {
    arrived++;
    visit(&state);
}

static void *run_once(void *routine) {
    pthread_once(&once, *(void (**)(void))routine); /* @once */
    NO_TAIL_CALL;
    return NULL;
}

static void once_under_lock(void) {
    void (*routine)(void) = set_up;
    forget(&state);
    start(run_once, &routine);
    await(&arrived, 2);
    run_once(&routine);
}

static void once_in_once(void) {
    void (*routine)(void) = once_in_once;
    run_once(&routine);
}

/* Waits on the cond with `inner`, while it holds `outer` too if there is one. */
static void *consume(void *outer) {
    if (outer) {
        forget(outer);
    }
    pthread_mutex_lock(&inner);
    arrived += outer ? 1 : 2;
    pthread_cond_wait(&cond, &inner); /* @consume */
    return release(&inner);
}

/* Returns with `inner` held, once the consumer is asleep. */
static pthread_t start_consumer(pthread_mutex_t *outer) {
    pthread_t consumer = start(consume, outer);
    await(&arrived, 2);
    await_others_asleep();
    pthread_mutex_lock(&inner);
    return consumer;
}

/* The cond wait gives up only one of the two holds. */
static void idle_with_a_recursive_mutex(void) {
    inner = (pthread_mutex_t)PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP;
    start(consume, &inner);
    await(&arrived, 2);
    outlast_the_checker();
}

static void retake_under_lock(void) {
    start_consumer(&state);
    pthread_cond_broadcast(&cond);
    visit(&state);
}

static void join_before_signal(void) {
    join(start_consumer(NULL));
}

static void nested_monitor(void) {
    start_consumer(&state);
    release(&inner);
    start(visit, &state);
    let_waits_grow_long();
}

static void *await_post(void *mutex) {
    sem_t never;
    sem_init(&never, 0, 0);
    forget(mutex);
    sem_wait(&never); /* @sem */
    return NULL;
}

static void semaphore_under_lock(void) {
    start(await_post, &state);
    await(&arrived, 1);
    start(visit, &state);
    let_waits_grow_long();
}

/* A pool that is idle, a thread that joins it, and its mutex held for a long time. */
static void *join_consumer(void *unused) {
    pthread_t consumer = start_consumer(NULL);
    release(&inner);
    arrived++;
    join(consumer);
    return unused;
}

static void idle_at_exit(void) {
    start(join_consumer, NULL);
    await(&arrived, 3);
    forget(&inner);
    let_waits_grow_long();
}

static void handed_over(void) {
    forget(&state);
    start(release_late, &state);
    visit(&state);
}

static void handed_over_during_a_join(void) {
    start(release_late, &state);
    join_under_lock();
}

static void *cross(void *first) {
    forget(first);
    await(&arrived, 2);
    return visit(first == &state ? &inner : &state);
}

static void *cross_and_release(void *first) {
    cross(first);
    return release(first);
}

static void deadlock(void) {
    pthread_t other = start(cross_and_release, &inner);
    cross(&state);
    join(other);
}

static void deadlock_broken_by_a_third(void) {
    start(release_late, &state);
    deadlock();
}

/* Only one of its two locks needs its holder. */
static void mixed_deadlock_broken_by_a_third(void) {
    inner = (pthread_mutex_t)PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP;
    deadlock_broken_by_a_third();
}

/* In each of two processes every thread is blocked, until a time-out on a cond or on a futex. */
static void held_until_a_time_out(void) {
    struct timespec span = {2, 0}, end;
    int never = 0, is_child = fork() == 0;
    forget(&state);
    pthread_t visitor = start(visit, &state);
    if (is_child) {
        syscall(SYS_futex, &never, FUTEX_WAIT_PRIVATE, 0, &span);
    } else {
        clock_gettime(CLOCK_REALTIME, &end);
        end.tv_sec += span.tv_sec;
        forget(&inner);
        pthread_cond_timedwait(&cond, &inner, &end);
        release(&inner);
    }
    release(&state);
    join(visitor);
    wait(NULL);
}

static pthread_mutex_t *mutex_in_file(void) {
    int file = open("mutex", O_RDWR | O_CREAT, 0600);
    EXPECT(file >= 0 && ftruncate(file, sizeof state) == 0);
    return mmap(NULL, sizeof state, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
}

/* No other process has the memory until just before the unlock. */
static void unlocked_through_a_file(void) {
    pthread_mutex_t *shared = mutex_in_file();
    pthread_mutexattr_t attributes;
    pthread_mutexattr_init(&attributes);
    pthread_mutexattr_setpshared(&attributes, PTHREAD_PROCESS_SHARED);
    pthread_mutex_init(shared, &attributes);
    forget(shared);
    if (fork() == 0) {
        prctl(PR_SET_PDEATHSIG, SIGKILL);
        munmap(shared, sizeof *shared);
        /* Twice: a search of every process for the memory makes `rlock` look less often. */
        outlast_the_checker();
        outlast_the_checker();
        release(mutex_in_file());
        _exit(0);
    }
    visit(shared);
    wait(NULL);
}

static void *tick(void *unused) {
    for (;;) {
        sleep_ms(100);
    }
    return unused;
}

static void deadlock_beside_a_timer(void) {
    start(tick, NULL);
    deadlock();
}

static void recursive_deadlock_beside_a_timer(void) {
    state = inner = (pthread_mutex_t)PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP;
    deadlock_beside_a_timer();
}

static sem_t signalled;

static void post(int signal) {
    (void)signal;
    sem_post(&signalled);
}

/* Every thread is blocked until the signal comes. */
static void woken_by_a_handler(void) {
    sem_init(&signalled, 0, 0);
    signal(SIGUSR1, post);
    if (fork() == 0) {
        outlast_the_checker();
        _exit(kill(getppid(), SIGUSR1));
    }
    forget(&state);
    pthread_t visitor = start(visit, &state);
    while (sem_wait(&signalled) != 0) {
    }
    release(&state);
    join(visitor);
    wait(NULL);
}

static pthread_rwlock_t shelf = PTHREAD_RWLOCK_INITIALIZER;

static void stay_in_handler(int signal) {
    (void)signal;
    arrived++;
    await(&arrived, 3);
}

/* Stops the process after its unlock, and before the waiting writer can take the lock. */
static void *read_and_stop(void *writer) {
    pthread_rwlock_rdlock(&shelf);
    arrived++;
    keep_others_waiting(20);
    pthread_kill(*(pthread_t *)writer, SIGUSR1);
    await(&arrived, 2);
    pthread_rwlock_unlock(&shelf);
    raise(SIGSTOP);
    arrived++;
    return NULL;
}

static void stopped_child(void) {
    int status;
    pid_t child = fork();
    if (child == 0) {
        pthread_t writer = pthread_self();
        signal(SIGUSR1, stay_in_handler);
        start(read_and_stop, &writer);
        await(&arrived, 1);
        _exit(pthread_rwlock_wrlock(&shelf));
    }
    waitpid(child, &status, WUNTRACED);
    outlast_the_checker();
    kill(child, SIGCONT);
    EXPECT(wait(&status) == child && status == 0);
}

/* It asks /proc for nothing, so it also runs in a pid namespace. */
static void long_hold(void) {
    forget(&inner);
    forget(&state);
    pthread_t visitor = start(visit, &state);
    sleep_ms(2000);
    release(&state);
    release(&inner);
    join(visitor);
}

FRAME static void await_future(void) {
    static int is_ready;
    syscall(SYS_futex, &is_ready, FUTEX_WAIT_PRIVATE, 0, NULL); /* @future */
    NO_TAIL_CALL;
}

static void future_under_lock(void) {
    forget(&state);
    start(visit, &state);
    await_future();
}

FRAME static void *await_input(void *unused) {
    int ends[2];
    char byte;
    EXPECT(pipe(ends) == 0);
    EXPECT(read(ends[0], &byte, 1) == 1); /* @input */
    return unused;
}

static void *terminate_late(void *unused) {
    outlast_the_checker();
    kill(getpid(), SIGTERM);
    return unused;
}

static void unrecorded_waits(void) {
    start(await_input, NULL);
    start(terminate_late, NULL);
    await_future();
}

static void stalled_monitor(void) {
    start_consumer(&state);
    release(&inner);
    visit(&state);
}

static int visit_module(struct dl_phdr_info *module, size_t size, void *mutex) {
    (void)module, (void)size;
    arrived++;
    return visit(mutex) == NULL;
}

static void *list_modules(void *mutex) {
    dl_iterate_phdr(visit_module, mutex); /* @loader */
    NO_TAIL_CALL;
    return NULL;
}

static void loader_under_lock(void) {
    forget(&state);
    start(list_modules, &state);
    await(&arrived, 2);
    list_modules(&inner);
}

static pthread_mutex_t links[101];

static void *join_convoy(void *ahead) {
    forget((pthread_mutex_t *)ahead + 1);
    await(&arrived, COUNT(links));
    return visit(ahead);
}

/* Each thread waits for the one before it, and the first for this one, which waits for a future. */
static void convoy(void) {
    forget(&links[0]);
    for (size_t i = 0; i + 1 < COUNT(links); i++) {
        start(join_convoy, &links[i]);
    }
    await_future();
}

static void free_unlock(void) {
    visit(&state);
    release(&state);
}

static void wait_without_mutex(void) {
    const struct timespec past = {0, 0};
    pthread_cond_timedwait(&cond, &inner, &past); /* @unheld */
    release(&inner);
}

static void nested_read(void) {
    static pthread_rwlock_t table;
    pthread_rwlockattr_t attributes;
    pthread_rwlockattr_init(&attributes);
    pthread_rwlockattr_setkind_np(&attributes, PTHREAD_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP);
    pthread_rwlock_init(&table, &attributes);
    pthread_rwlock_rdlock(&table);
    pthread_rwlock_rdlock(&table); /* @nested */
}

int main(int argc, char **argv) {
    (void)argc;
    const struct scenario scenarios[] = {
        SCENARIO(ended_holding),
        SCENARIO(ended_holder),
        SCENARIO(ended_main_thread),
        SCENARIO(released_by_destructor),
        SCENARIO(slow_semaphore),
        SCENARIO(known_semaphore),
        SCENARIO(robust),
        SCENARIO(left_by_fork),
        SCENARIO(held_by_the_forker),
        SCENARIO(forgotten_unlock),
        SCENARIO(forgotten_in_a_child),
        SCENARIO(join_under_lock),
        SCENARIO(once_under_lock),
        SCENARIO(once_in_once),
        SCENARIO(retake_under_lock),
        SCENARIO(join_before_signal),
        SCENARIO(nested_monitor),
        SCENARIO(semaphore_under_lock),
        SCENARIO(ended_process),
        SCENARIO(forget_the_input),
        SCENARIO(ended_program),
        SCENARIO(idle_with_a_recursive_mutex),
        SCENARIO(idle_at_exit),
        SCENARIO(unlocked_by_another_process),
        SCENARIO(unlocked_by_a_hidden_process),
        SCENARIO(handed_over),
        SCENARIO(handed_over_during_a_join),
        SCENARIO(deadlock_broken_by_a_third),
        SCENARIO(mixed_deadlock_broken_by_a_third),
        SCENARIO(held_until_a_time_out),
        SCENARIO(unlocked_through_a_file),
        SCENARIO(deadlock_beside_a_timer),
        SCENARIO(recursive_deadlock_beside_a_timer),
        SCENARIO(woken_by_a_handler),
        SCENARIO(stopped_child),
        SCENARIO(long_hold),
        SCENARIO(future_under_lock),
        SCENARIO(unrecorded_waits),
        SCENARIO(convoy),
        SCENARIO(stalled_monitor),
        SCENARIO(loader_under_lock),
        SCENARIO(free_unlock),
        SCENARIO(wait_without_mutex),
        SCENARIO(nested_read),
    };
    return run_scenario(scenarios, COUNT(scenarios), argv);
}
