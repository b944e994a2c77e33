/* Wraps the calls that wait for a child. A program that never recorded may have been killed as it loaded.
 * But one that exits by itself has run unchecked, as when SELinux puts the loader in secure mode. */
#define _GNU_SOURCE
#include <sys/wait.h>

#include "wrap.h"

void rlock_entry_ended(int child, bool has_run);

/* The loader's status for a missing library. */
enum { NOT_LOADED = 127 };

static int reap(call_function *next, long id, int *given, long options, long usage) {
    int unwanted, *status = given ?: &unwanted;
    int child = next(id, (long)status, options, usage, 0, 0, 0);
    if (child > 0 && (WIFEXITED(*status) || WIFSIGNALED(*status))) {
        rlock_entry_ended(child, WIFEXITED(*status) && WEXITSTATUS(*status) != NOT_LOADED);
    }
    return child;
}

WRAP(int, waitpid, long id, int *status, long options) {
    return reap(next_waitpid(), id, status, options, 0);
}

WRAP(int, wait4, long id, int *status, long options, long usage) {
    return reap(next_wait4(), id, status, options, usage);
}

ONLY_FOR_LIBCS(wait)
WRAP(int, wait, int *status) {
    return wrap_waitpid(-1, status, 0);
}

WRAP(int, wait3, int *status, long options, long usage) {
    return wrap_wait4(-1, status, options, usage);
}

WRAP(int, waitid, long kind, long id, siginfo_t *given, long options) {
    siginfo_t unwanted, *end = given ?: &unwanted;
    int result = next_waitid()(kind, id, (long)end, options, 0, 0, 0);
    if (result == 0 && end->si_pid > 0 && end->si_code <= CLD_DUMPED) {
        rlock_entry_ended(end->si_pid, end->si_code == CLD_EXITED && end->si_status != NOT_LOADED);
    }
    return result;
}
