/* The preload library's pthread_join, which stays libc's. The diagnostics only hear that a thread
 * waits in it. It is a cancellation point, so its frame is in C. */
#include <pthread.h>
#include <stdbool.h>

#include "../../interpose/c/call_ids.h"
#include "caller.h"
#include "cleanup.h"

#ifdef __GLIBC__
/* Room for Rust's `Join`, which checks that it fits. */
struct join {
    long words[10];
};

bool rlock_private_join_begin(struct join *, pthread_t, struct caller);
void rlock_private_join_end(struct join *, int result);

static void cancelled(void *join) {
    enum { CANCELLED = -1 };
    rlock_private_join_end(join, CANCELLED);
}

int rlock_private_join(pthread_t thread, void **value) {
    int (*join_in_libc)(pthread_t, void **) = rlock_private_next(CALL_pthread_join);
    struct join join;
    int result;
    if (!rlock_private_join_begin(&join, thread, CALLER)) {
        return join_in_libc(thread, value);
    }
    PUSH_CLEANUP(cancelled, &join);
    result = join_in_libc(thread, value);
    POP_CLEANUP(0);
    rlock_private_join_end(&join, result);
    return result;
}
#endif
