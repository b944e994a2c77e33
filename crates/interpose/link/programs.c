/* Wraps the calls that start a program. Under a check each logs the program first, so that rlock can
 * name one that never records, and completes its environment.
 *
 * `exec` may be called after `vfork`, in a signal handler or on a small stack. So its wrappers use only
 * the stack, and little of that. */
#define _GNU_SOURCE
#undef _FORTIFY_SOURCE /* musl, on which this library must load, lacks its functions. */
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/auxv.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/syscall.h>

#include "environment.h"

extern char **environ;
#pragma weak dlvsym

NEXT(posix_spawn) NEXT(posix_spawnp) NEXT(prctl) NEXT(syscall)

/* The kernel answers a bad pointer with EFAULT, so a wrapper must not follow one. */

/* `known` is the last page that was readable. A futex wait reads its word, and sandboxes allow it. */
static bool is_readable(const void *address, uintptr_t *known) {
    enum { WAIT_PRIVATE = 128 };
    uintptr_t page = (uintptr_t)address & ~(uintptr_t)4095;
    struct timespec no_time = {0, 0};
    bool is_bad = page != *known &&
                  next_syscall()(SYS_futex, page, WAIT_PRIVATE, 1, (long)&no_time, 0, 0) != 0 &&
                  errno == EFAULT;
    *known = page;
    return !is_bad;
}

static bool is_text(const char *text, uintptr_t *known) {
    while (is_readable(text, known)) {
        if (*text++ == '\0') {
            return true;
        }
    }
    return false;
}

static bool are_valid(const char *path, char *const *list) {
    uintptr_t of_list = 1, of_texts = 1;
    for (; list != NULL && is_readable(list, &of_list); list++) {
        if (*list == NULL || !is_text(*list, &of_texts)) {
            return *list == NULL && is_text(path, &of_texts);
        }
    }
    return list == NULL && is_text(path, &of_texts);
}

/* `exec` and `posix_spawn`. */

struct start {
    call_function *next;
    long arguments[7];
    /* The indices of the path and the environment in `arguments`. With -1, `folder` is the file. */
    int path, environment;
    int folder;
    bool searches, is_spawn;
};

static bool is_program(const char *path) {
    struct stat status;
    return next_syscall()(SYS_newfstatat, AT_FDCWD, (long)path, (long)&status, 0, 0, 0) == 0 &&
           S_ISREG(status.st_mode) && status.st_mode & 0111;
}

/* Logs the file that libc will find. Not inline, so that its room is free again during the call. */
__attribute__((noinline)) static uint64_t log_start(const struct start *start, const char *name,
                                                    enum obstacle obstacle) {
    bool searches = start->searches && strchr(name, '/') == NULL && obstacle != CONFINED;
    const char *folders = searches ? rlock_entry_value(environ, "PATH=") ?: "/bin:/usr/bin" : NULL;
    while (folders != NULL) {
        size_t length = strcspn(folders, ":");
        char path[length + strlen(name) + 2];
        stpcpy(stpcpy(mempcpy(path, folders, length), length > 0 ? "/" : ""), name);
        if (is_program(path)) {
            return rlock_entry_starting(AT_FDCWD, path, start->is_spawn, obstacle);
        }
        folders = folders[length] == ':' ? folders + length + 1 : NULL;
    }
    return rlock_entry_starting(start->folder, name, start->is_spawn, obstacle);
}

/* `ldd` starts each machine's loader, and only to look at a file. */
static bool is_ldd(void) {
    return strcmp(strrchr((const char *)getauxval(AT_EXECFN), '/') ?: "", "/ldd") == 0;
}

static long call_on(const struct start *start) {
    const long *a = start->arguments;
    return start->next(a[0], a[1], a[2], a[3], a[4], a[5], a[6]);
}

static int start_program(struct start *start) {
    char **given = (char **)start->arguments[start->environment];
    const char *path = start->path < 0 ? "" : (const char *)start->arguments[start->path];
    if (!rlock_entry_checks() || is_ldd() || !are_valid(path, given)) {
        return call_on(start);
    }
    struct needs needs;
    rlock_entry_needs(given, &needs);
    bool lists = !needs.obstacle && rlock_entry_value(given, "LD_TRACE_LOADED_OBJECTS=");
    uint64_t record = log_start(start, path, lists ? LISTING : needs.obstacle);

    char *variables[needs.variables], text[needs.bytes];
    start->arguments[start->environment] = (long)rlock_entry_complete(given, &needs, variables, text);
    int unwanted_id, *id = &unwanted_id;
    if (start->is_spawn) {
        id = (int *)start->arguments[0] ?: id;
        start->arguments[0] = (long)id;
    }
    int result = call_on(start);
    rlock_entry_started(record, result == 0 && start->is_spawn ? *id : 0);
    return result;
}

static int start_file(call_function *next, bool searches, long path, long words, long variables) {
    return start_program(&(struct start){
        next, {path, words, variables}, 0, 2, AT_FDCWD, searches, false});
}

WRAP(int, execve, long path, long words, long variables) {
    return start_file(next_execve(), false, path, words, variables);
}

WRAP(int, execvpe, long name, long words, long variables) {
    return start_file(next_execvpe(), true, name, words, variables);
}

WRAP(int, execv, long path, long words) {
    return wrap_execve(path, words, (long)environ);
}

WRAP(int, execvp, long name, long words) {
    return wrap_execvpe(name, words, (long)environ);
}

WRAP(int, fexecve, int file, long words, long variables) {
    return start_program(
        &(struct start){next_fexecve(), {file, words, variables}, -1, 2, file, false, false});
}

/* Copies a call's variable arguments into `words`, and leaves `rest` after their NULL. */
#define LIST_WORDS(first)                                                                          \
    va_list rest;                                                                                  \
    size_t length = 1;                                                                             \
    va_start(rest, first);                                                                         \
    while (va_arg(rest, char *) != NULL) {                                                         \
        length++;                                                                                  \
    }                                                                                              \
    va_end(rest);                                                                                  \
    char *words[length + 1];                                                                       \
    words[0] = first;                                                                              \
    va_start(rest, first);                                                                         \
    for (size_t i = 1; i <= length; i++) {                                                         \
        words[i] = va_arg(rest, char *);                                                           \
    }

WRAP(int, execl, long path, char *first, ...) {
    LIST_WORDS(first)
    va_end(rest);
    return wrap_execv(path, (long)words);
}

WRAP(int, execlp, long name, char *first, ...) {
    LIST_WORDS(first)
    va_end(rest);
    return wrap_execvp(name, (long)words);
}

WRAP(int, execle, long path, char *first, ...) {
    LIST_WORDS(first)
    char **variables = va_arg(rest, char **);
    va_end(rest);
    return wrap_execve(path, (long)words, (long)variables);
}

#define SPAWN(symbol, target, searches)                                                            \
    int symbol(long id, long path, long actions, long attributes, long words, long variables) {    \
        return start_program(&(struct start){                                                      \
            target, {id, path, actions, attributes, words, variables}, 1, 5, AT_FDCWD, searches,   \
            true});                                                                                \
    }

#ifndef __GLIBC__
SPAWN(posix_spawn, next_posix_spawn(), false)
SPAWN(posix_spawnp, next_posix_spawnp(), true)
#else
#define VERSIONED(symbol, version, ...)                                                            \
    __asm__(".symver " #symbol ", " version);                                                      \
    SPAWN(symbol, __VA_ARGS__)
#ifdef __x86_64__
#define CURRENT "@@GLIBC_2.15"
/* These older versions give a file of unknown format to the shell. */
VERSIONED(rlock_entry_old_spawn, "posix_spawn@" BASE, dlvsym(RTLD_NEXT, "posix_spawn", BASE), false)
VERSIONED(rlock_entry_old_spawnp, "posix_spawnp@" BASE, dlvsym(RTLD_NEXT, "posix_spawnp", BASE), true)
#else
#define CURRENT "@@" BASE
#endif
VERSIONED(rlock_entry_spawn, "posix_spawn" CURRENT, next_posix_spawn(), false)
VERSIONED(rlock_entry_spawnp, "posix_spawnp" CURRENT, next_posix_spawnp(), true)
#endif

/* The calls that start a shell. libc gives it `environ`, so what that lacks goes into the command. */

#define SHELL "/bin/sh"

static long start_shell(call_function *next, const char *command, const char *mode) {
    char *whole = NULL;
    if (command != NULL) {
        struct needs needs;
        rlock_entry_needs(environ, &needs);
        if (needs.lacks_recording || needs.lacks_library) {
            whole = rlock_entry_in_checked_shell(command, &needs);
            needs.obstacle = whole == NULL ? ENVIRONMENT : needs.obstacle;
        }
        rlock_entry_starting(AT_FDCWD, SHELL, true, needs.obstacle);
    }
    long result = next((long)(whole ?: command), (long)mode, 0, 0, 0, 0, 0);
    int error = errno;
    free(whole);
    errno = error;
    return result;
}

ONLY_FOR_LIBCS(system)
WRAP(int, system, const char *command) {
    return start_shell(next_system(), command, NULL);
}

WRAP(long, popen, const char *command, const char *mode) {
    return start_shell(next_popen(), command, mode);
}

WRAP(int, wordexp, const char *words, long result, int flags) {
    enum { NO_COMMANDS = 1 << 2 }; /* WRDE_NOCMD */
    if (!(flags & NO_COMMANDS) && (strchr(words, '`') || strstr(words, "$("))) {
        struct needs needs;
        rlock_entry_needs(environ, &needs);
        bool is_lost = needs.lacks_recording || needs.lacks_library;
        rlock_entry_starting(AT_FDCWD, SHELL, true, is_lost ? ENVIRONMENT : needs.obstacle);
    }
    return next_wordexp()((long)words, result, flags, 0, 0, 0, 0);
}

/* Raw system calls, and those that confine a process. */

static void note_prctl(int option) {
    /* No process without privileges can have a filter or Landlock's rules before NO_NEW_PRIVS. */
    if (option == PR_SET_SECCOMP || option == PR_SET_NO_NEW_PRIVS || option == PR_SET_KEEPCAPS ||
        option == PR_SET_SECUREBITS || option == PR_CAPBSET_DROP) {
        rlock_entry_confine();
    }
}

ENTRY(prctl) {
    note_prctl(a);
    JUMP_TO(next_prctl());
}

__attribute__((noinline)) static long raw_exec(long number, long a, long b, long c, long d, long e) {
    int at = number == SYS_execveat;
    return start_program(&(struct start){
        next_syscall(), {number, a, b, c, d, e}, 1 + at, 3 + at, at ? (int)a : AT_FDCWD, false, false});
}

/* On x86-64 the last argument is on the stack, where the tail call leaves it. To name it would write
 * it back, and a caller with fewer arguments may have a futex word there. */
ENTRY(syscall) {
    switch (a) {
    case SYS_execve:
    case SYS_execveat:
        return raw_exec(a, b, c, d, e, f);
    case SYS_prctl:
        note_prctl(b);
        break;
    case SYS_seccomp:
        note_prctl(PR_SET_SECCOMP);
    }
    JUMP_TO(next_syscall());
}

WRAP(int, execveat, int folder, long path, long words, long variables, int flags) {
    return raw_exec(SYS_execveat, folder, path, words, variables, flags);
}
