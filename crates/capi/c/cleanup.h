/* A clean-up handler for a cancellation point. */
#ifndef RLOCK_CLEANUP_H
#define RLOCK_CLEANUP_H

#include <pthread.h>

#ifdef __GLIBC__
/* The kind of clean-up that glibc's own wait has: it also runs when a signal handler leaves by
 * longjmp. glibc still exports these, though pthread.h no longer declares them. */
void _pthread_cleanup_push(struct _pthread_cleanup_buffer *, void (*)(void *), void *);
void _pthread_cleanup_pop(struct _pthread_cleanup_buffer *, int runs);
#define PUSH_CLEANUP(routine, argument)                                                            \
    struct _pthread_cleanup_buffer cleanup;                                                        \
    _pthread_cleanup_push(&cleanup, routine, argument)
#define POP_CLEANUP(runs) _pthread_cleanup_pop(&cleanup, runs)
#else
#define PUSH_CLEANUP pthread_cleanup_push
#define POP_CLEANUP pthread_cleanup_pop
#endif

#endif
