/* Mutexes with priority inheritance and priority protection. */
#include "gate.h"

static struct gate gate = {.lock.kind = DEFAULT};

static void init_with_protocol(int protocol, int type) {
    pthread_mutexattr_t attr;
    OK(pthread_mutexattr_init(&attr));
    OK(pthread_mutexattr_setprotocol(&attr, protocol));
    OK(pthread_mutexattr_settype(&attr, type));
    if (protocol == PTHREAD_PRIO_PROTECT) {
        OK(pthread_mutexattr_setprioceiling(&attr, 20));
    }
    int result = pthread_mutex_init(&gate.lock.mutex, &attr);
    if (result == ENOTSUP) {
        skip("the kernel lacks this priority protocol");
    }
    OK(result);
}

/* The real-time priority that the calling thread runs at now, from field 18 in proc(5). */
static int effective_priority(void) {
    char text[512];
    read_proc(gettid(), "stat", text, sizeof text);
    const char *field = strrchr(text, ')');
    for (int i = 2; i < 18; i++) {
        field = strchr(field + 1, ' ');
    }
    return -1 - atoi(field);
}

CASE(inheriting_mutex_excludes_times_out_and_works_with_a_cond) {
    init_with_protocol(PTHREAD_PRIO_INHERIT, PTHREAD_MUTEX_ERRORCHECK);
    contend(&gate.lock, 3, 200);
    check_signal_wakes_a_waiter(&gate);
    EXPECT(EPERM, release(&gate.lock));
    OK(acquire(&gate.lock));
    EXPECT(EDEADLK, acquire(&gate.lock));
    EXPECT(EBUSY, in_another_thread(try_visit, &gate.lock));
    int result = in_another_thread(visit_within_a_millisecond, &gate.lock);
    CHECK(result == ETIMEDOUT || result == EINVAL); /* the monotonic clock needs Linux 5.14 */
    OK(release(&gate.lock));
    OK(destroy(&gate.lock));
}

static int visit_at_priority_30(void *lock) {
    become_real_time(30);
    return visit(lock);
}

CASE(holder_inherits_the_priority_of_its_waiter) {
    struct task waiter;
    become_real_time(5);
    init_with_protocol(PTHREAD_PRIO_INHERIT, PTHREAD_MUTEX_DEFAULT);
    OK(acquire(&gate.lock));
    CHECK(effective_priority() == 5);
    start_blocked(&waiter, visit_at_priority_30, &gate.lock);
    AWAIT(effective_priority() == 30);
    OK(release(&gate.lock));
    OK(join(&waiter));
    CHECK(effective_priority() == 5);
}

CASE(holder_runs_at_the_ceiling) {
    become_real_time(5);
    init_with_protocol(PTHREAD_PRIO_PROTECT, PTHREAD_MUTEX_DEFAULT);
    OK(acquire(&gate.lock));
    CHECK(effective_priority() == 20);
    OK(release(&gate.lock));
    CHECK(effective_priority() == 5);
    check_signal_wakes_a_waiter(&gate);
    become_real_time(30);
    EXPECT(EINVAL, acquire(&gate.lock));
}

CASE(ceiling_can_be_read_and_changed) {
    int ceiling;
    init_with_protocol(PTHREAD_PRIO_PROTECT, PTHREAD_MUTEX_DEFAULT);
    OK(pthread_mutex_setprioceiling(&gate.lock.mutex, 25, &ceiling));
    EXPECT(20, ceiling);
    EXPECT(EINVAL, pthread_mutex_setprioceiling(&gate.lock.mutex, 1000, &ceiling));
    OK(pthread_mutex_getprioceiling(&gate.lock.mutex, &ceiling));
    EXPECT(25, ceiling);
}

CASE(other_mutexes_have_no_ceiling) {
    int ceiling;
    FOR_EACH(&gate.lock, MUTEXES) {
        EXPECT(EINVAL, pthread_mutex_getprioceiling(&gate.lock.mutex, &ceiling));
        EXPECT(EINVAL, pthread_mutex_setprioceiling(&gate.lock.mutex, 20, &ceiling));
        OK(try_visit(&gate.lock));
    }
}
