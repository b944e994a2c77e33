/* An object is unmapped at the first moment that its contract allows. A late touch crashes. */
#include "../soak.h"

#include <sys/mman.h>

static union page {
    struct lock lock;
    rlock_cond_t cond;
    rlock_barrier_t barrier;
    rlock_sem_t sem;
    rlock_parker_t parker;
    rlock_waitgroup_t group;
} *page;

static enum { LOCK, COND, BARRIER, SEM, PARKER, GROUP, SUBJECTS } subject;
static int threads;
static int users;
static struct lock outer;
static bool announced;

static void unmap(void) {
    OK(munmap(page, sizeof *page));
}

static void use_lock(void) {
    while (!lock_take(&page->lock, any_wait())) {
    }
    lock_update(&page->lock);
    bool last = --users == 0;
    lock_release(&page->lock);
    if (last) {
        lock_destroy(&page->lock);
        unmap();
    }
}

static void use_cond(int index) {
    lock_hold(&outer);
    if (index == 0) {
        announced = true;
        if (one_in(2)) {
            OK(TWIN(cond_broadcast, (void *)page));
        } else {
            for (int i = 1; i < threads; i++) {
                OK(TWIN(cond_signal, (void *)page));
            }
        }
        OK(TWIN(cond_destroy, (void *)page));
        unmap();
    }
    while (!announced) {
        cond_wait_by(page, &outer, any_wait());
    }
    lock_release(&outer);
}

static void release_owner(int index) {
    if (subject == SEM) {
        OK(CALL(sem_post, &page->sem));
    } else if (subject == GROUP) {
        OK(CALL(waitgroup_done, &page->group));
    } else if (index == 1) {
        OK(CALL(parker_unpark, &page->parker));
    }
}

static void await_users(void) {
    if (subject == SEM) {
        for (int i = 1; i < threads; i++) {
            OK(CALL(sem_wait, &page->sem));
        }
    } else if (subject == GROUP) {
        OK(CALL(waitgroup_wait, &page->group));
    } else {
        OK(CALL(parker_park, &page->parker));
    }
    unmap();
}

static void burst(int index) {
    dawdle();
    if (subject == LOCK) {
        use_lock();
    } else if (subject == COND) {
        use_cond(index);
    } else if (subject == BARRIER) {
        TWIN(barrier_wait, (void *)page);
        if (index == 0) {
            OK(TWIN(barrier_destroy, (void *)page));
            unmap();
        }
    } else if (index == 0) {
        await_users();
    } else {
        release_owner(index);
    }
}

static void prepare(void) {
    page = map_memory(sizeof *page, false);
    watch("the page", page, sizeof page->lock.bytes);
    subject = one_in(3) ? LOCK : below(SUBJECTS);
    users = threads;
    announced = false;
    if (subject == LOCK) {
        lock_init(&page->lock, below(KINDS));
    } else if (subject == BARRIER) {
        OK(TWIN(barrier_init, (void *)page, NULL, threads));
    } else if (subject == SEM) {
        OK(CALL(sem_init, &page->sem, one_in(4), 0));
    } else if (subject == GROUP) {
        OK(CALL(waitgroup_add, &page->group, threads - 1));
    }
}

void soak_lifetimes(void) {
    threads = team_size();
    lock_init(&outer, NORMAL_MUTEX);
    lock_watch(&outer);
    run_team((struct work){.threads = threads, .burst = burst, .prepare = prepare});
}
