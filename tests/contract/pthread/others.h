/* One use of each primitive that is neither a lock nor a cond. None of it allocates. */
#ifndef OTHERS_H
#define OTHERS_H

#include "clocks.h"
#include "tasks.h"

static inline void do_nothing_once(void) {
}

static inline int use_others(void *unused) {
    (void)unused;
    pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_barrier_t barrier;
    OK(pthread_once(&once, do_nothing_once));
    OK(pthread_barrier_init(&barrier, NULL, 1));
    EXPECT(PTHREAD_BARRIER_SERIAL_THREAD, pthread_barrier_wait(&barrier));
    OK(pthread_barrier_destroy(&barrier));
#ifdef RENAMED_SOURCE
    /* Each waits in vain first, which takes it through its slow path. */
    struct timespec soon = after(CLOCK_REALTIME, 200 * MICROSECOND);
    rlock_sem_t sem;
    OK(rlock_sem_init(&sem, 0, 0));
    EXPECT(ETIMEDOUT, rlock_sem_timedwait(&sem, &soon));
    OK(rlock_sem_post(&sem));
    OK(rlock_sem_wait(&sem));

    rlock_spinsem_t spinsem;
    OK(rlock_spinsem_init(&spinsem, 0, 0));
    soon = after(CLOCK_REALTIME, 200 * MICROSECOND);
    EXPECT(ETIMEDOUT, rlock_spinsem_timedwait(&spinsem, &soon));
    OK(rlock_spinsem_post(&spinsem));
    OK(rlock_spinsem_wait(&spinsem));

    rlock_waitgroup_t group = RLOCK_WAITGROUP_INITIALIZER;
    OK(rlock_waitgroup_add(&group, 1));
    soon = after(CLOCK_REALTIME, 200 * MICROSECOND);
    EXPECT(ETIMEDOUT, rlock_waitgroup_timedwait(&group, &soon));
    OK(rlock_waitgroup_done(&group));
    OK(rlock_waitgroup_wait(&group));

    rlock_parker_t parker = RLOCK_PARKER_INITIALIZER;
    soon = after(CLOCK_REALTIME, 200 * MICROSECOND);
    EXPECT(ETIMEDOUT, rlock_parker_timedpark(&parker, &soon));
    OK(rlock_parker_unpark(&parker));
    OK(rlock_parker_park(&parker));

    rlock_counter_t counter;
    int64_t sum;
    OK(rlock_counter_init(&counter));
    OK(rlock_counter_add(&counter, 7));
    OK(rlock_counter_sum(&counter, &sum));
    CHECK(sum == 7);
#endif
    return 0;
}

#endif
