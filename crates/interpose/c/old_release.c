/* Release 0.1 has another mutex under the same names. The loader would bind one release's inline
 * code to the other's library, and the lock would not exclude. Such a process ends at once. */
#include <stddef.h>
#include <sys/syscall.h>
#include <unistd.h>

static void refuse(void) {
    static const char MESSAGE[] = "rlock: this process also holds rlock 0.1, whose mutex differs. "
                                  "Build again whatever was built with 0.1.\n";
    /* A raw call, because `write` is a cancellation point. */
    syscall(SYS_write, STDERR_FILENO, MESSAGE, sizeof MESSAGE - 1);
    _exit(127);
}

/* Only 0.1 defines this. */
void rlock_mutex_lock_slow2(void) __attribute__((weak));

__attribute__((constructor)) static void at_start(void) {
    if (rlock_mutex_lock_slow2 != NULL) {
        refuse();
    }
}

/* Only 0.1 calls this, as it loads: from librlock.a too, or in a later `dlopen`. */
void rlock_displaced(void) {
    refuse();
}
