#include <errno.h>
#include <pthread.h>

#ifndef HAVE_PTHREAD_MUTEX_TIMEDLOCK
#error "the build's probe did not find pthread_mutex_timedlock"
#endif

/* libc's locks crash on NULL. */
int locks_are_rlocks(void) {
    pthread_mutex_t *volatile nothing = 0;
    struct timespec past = {0, 0};
    return pthread_mutex_timedlock(nothing, &past) == EINVAL;
}
