/* The frames of rlock_mutex_call that Rust cannot own. The steps are in mutex_call.rs. */
#include <pthread.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "caller.h"

int rlock_private_mutex_call(void *mutex, void (*function)(void *), void *argument, struct caller);

int rlock_mutex_call(void *mutex, void (*function)(void *), void *argument) {
    return rlock_private_mutex_call(mutex, function, argument, CALLER);
}

static void unwound(void *unused) {
    static const char MESSAGE[] = "rlock: a function given to rlock_mutex_call threw an exception, "
                                  "or its thread was cancelled or exited. It must return.\n";
    (void)unused;
    /* A raw call, because `write` is a cancellation point. */
    syscall(SYS_write, STDERR_FILENO, MESSAGE, sizeof MESSAGE - 1);
    abort();
}

/* The function may be another thread's, so it must not unwind this one. */
void rlock_private_run_function(void *function, void *argument) {
    /* With -fexceptions, glibc also runs this handler for a C++ exception. */
    pthread_cleanup_push(unwound, NULL);
    ((void (*)(void *))function)(argument);
    pthread_cleanup_pop(0);
}
