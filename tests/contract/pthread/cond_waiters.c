/* A cond among signal handlers, jumps, raw forks, priorities and glibc's own calls. */
#include "gate.h"
#include "stepping.h"

#include <dlfcn.h>
#include <setjmp.h>

static struct gate gate = {.lock.kind = DEFAULT};

static void signal_on_the_last_step(void) {
    if (steps_left == 0) {
        OK(pthread_cond_signal(&gate.cond));
    }
}

/* Not on glibc, whose pthread_cond_signal takes a lock and so can deadlock here. */
CASE_IN(PRELOAD, handler_may_signal_at_any_step_of_a_signal) {
    struct task waiters[3];
#ifndef __x86_64__
    skip("only x86-64 can step");
#endif
    for (int steps = 1;; steps++) {
        gate.woken = 0;
        start_all_blocked(waiters, COUNT(waiters), pass_gate, &gate);
        begin_stepping(steps, signal_on_the_last_step);
        pthread_cond_signal(&gate.cond);
        bool has_interrupted = steps_left <= 0;
        end_stepping();
        AWAIT(gate.woken >= 1 + has_interrupted);
        OK(pthread_cond_broadcast(&gate.cond));
        join_all(waiters, COUNT(waiters));
        if (!has_interrupted) {
            return;
        }
    }
}

static sigjmp_buf way_out;

static void jump_out(int number) {
    siglongjmp(way_out, number);
}

static int wait_until_the_jump(void *unused) {
    if (sigsetjmp(way_out, true) == 0) {
        FAIL("the wait returned", pass_gate(&gate));
    }
    OK(release(&gate.lock));
    return unused != NULL;
}

CASE(waiter_that_leaves_by_longjmp_has_the_mutex_and_takes_no_signal) {
    struct task leaver;
    CHECK(signal(SIGUSR1, jump_out) != SIG_ERR);
    start_blocked(&leaver, wait_until_the_jump, NULL);
    OK(pthread_kill(leaver.thread, SIGUSR1));
    OK(join(&leaver));
    check_signal_wakes_a_waiter(&gate);
    OK(pthread_cond_destroy(&gate.cond));
}

CASE(child_of_a_raw_fork_signals_its_own_waiter) {
    struct task waiter;
    pid_t (*raw_fork)(void) = (pid_t(*)(void))dlsym(RTLD_DEFAULT, "_Fork");
    if (!raw_fork) {
        skip("libc has no _Fork");
    }
    start_blocked(&waiter, pass_gate, &gate);
    pid_t child = raw_fork();
    if (child == 0) {
        check_signal_wakes_a_waiter(&gate);
        _exit(0);
    }
    OK(join_process(child));
    OK(pthread_cond_signal(&gate.cond));
    OK(join(&waiter));
}

static int pass_gate_at(void *priority) {
    become_real_time(*(int *)priority);
    return pass_gate(&gate);
}

CASE(sleepers_wake_by_priority_and_then_by_arrival) {
    int priorities[] = {1, 3, 2, 3, 1}, order[] = {1, 3, 2, 0, 4};
    struct task waiters[COUNT(order)];
    become_real_time(9);
    for (int i = 0; i < COUNT(waiters); i++) {
        start_blocked(&waiters[i], pass_gate_at, &priorities[i]);
    }
    for (int i = 0; i < COUNT(waiters); i++) {
        OK(pthread_cond_signal(&gate.cond));
        AWAIT(waiters[order[i]].done);
        OK(join(&waiters[order[i]]));
    }
}

static int (*glibcs_wait)(void *cond, void *mutex);

static int wait_in_glibc(void *unused) {
    OK(acquire(&gate.lock));
    return glibcs_wait(&gate.cond, &gate.lock.mutex) || unused != NULL;
}

static int signal_glibcs_waiter(void *unused) {
    struct task waiter;
    OK(pthread_cond_init(&gate.cond, NULL));
    start_blocked(&waiter, wait_in_glibc, unused);
    return pthread_cond_signal(&gate.cond);
}

CASE_IN(PRELOAD, glibcs_waiter_on_our_cond_ends_the_program) {
    void *library = dlopen("libc.so.6", RTLD_NOW | RTLD_NOLOAD);
    glibcs_wait = (int (*)(void *, void *))dlsym(library, "pthread_cond_wait");
    CHECK(glibcs_wait != NULL);
    expect_abort(signal_glibcs_waiter, "libc has waited");
}
