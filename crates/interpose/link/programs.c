/* The preload library's wrappers for the calls that start a program, or load code that bypasses the
 * library. Without --check they only call on.
 *
 * Under --check each logs the program first, so that rlock can name one that never records. If the
 * new environment lacks the variables that lead to the check, they are added at its front, where the
 * new program's copy of this file hides them again.
 *
 * `exec` may be called after `vfork` or in a signal handler, so its wrappers use only the stack. */
#define _GNU_SOURCE
#undef _FORTIFY_SOURCE /* musl, on which this library must load, lacks its functions. */
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <link.h>
#include <stdarg.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/auxv.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

#include "wrap.h"

/* As in crates/record/src/format/programs.rs. */
enum obstacle { NO_OBSTACLE, MEMORY_CAP, ENVIRONMENT, UNREACHABLE, CONFINED };

bool rlock_entry_is_checked(void);
enum obstacle rlock_entry_obstacle(const char *library, const char *recording);
uint64_t rlock_entry_starting(int folder, const char *path, const char *search, bool is_spawn,
                              enum obstacle);
void rlock_entry_not_started(uint64_t);
void rlock_entry_bypassing(const char *path);
void rlock_entry_threaded(const char *module);

extern char **environ;
extern long *__libc_stack_end __attribute__((weak));
#pragma weak dlvsym

NEXT(posix_spawn) NEXT(posix_spawnp) NEXT(prctl) NEXT(syscall) NEXT(dlopen) NEXT(dlmopen)

/* The environment. */

#define RECORDING "RLOCK_RECORDING="
#define PRELOAD "LD_PRELOAD="
#define ASAN "ASAN_OPTIONS="
/* Without this, AddressSanitizer stops a program whose first library is not its own. */
#define ANY_ORDER "verify_asan_link_order=0:"
/* The first variable if any were added. Its value is how many of them follow. */
#define ADDED "RLOCK_ADDED="

static bool is_checked;
/* This library's path, and the variable that names the recording. */
static const char *library = "";
static char recording[sizeof RECORDING + PATH_MAX] = RECORDING;
/* Set once this process may have fewer rights than its next program needs, or a sandbox that kills.
 * Relaxed: a filter applies to other threads no sooner than the call that installs it. */
static bool is_confined;

static char *after(const char *text, const char *start) {
    return strncmp(text, start, strlen(start)) == 0 ? (char *)text + strlen(start) : NULL;
}

static size_t count(char *const *list) {
    size_t length = 0;
    while (list != NULL && list[length] != NULL) {
        length++;
    }
    return length;
}

/* A variable's value, or NULL. Of several LD_PRELOADs, the loader takes the last. */
static char *value(char *const *variables, const char *name, bool is_last) {
    char *found = NULL;
    for (; variables != NULL && *variables != NULL && (is_last || found == NULL); variables++) {
        found = after(*variables, name) ?: found;
    }
    return found;
}

/* The list of variables that the kernel gave a program which glibc's loader started, or else NULL. */
static char **first_environment(void) {
    long *first = &__libc_stack_end != NULL && getauxval(AT_BASE) != 0 ? __libc_stack_end : NULL;
    return first != NULL ? (char **)(first + *first + 2) : NULL;
}

/* Runs as the library loads, or earlier if another library's constructor starts a program. */
bool rlock_entry_checks(void) {
    static bool is_known;
    /* libc sets both as it starts. After `clearenv`, the path is left only in the first list. */
    if (!is_known && (environ != NULL || (program_invocation_name && *program_invocation_name))) {
        const char *path =
            value(environ, RECORDING, false) ?: value(first_environment(), RECORDING, false);
        Dl_info self;
        is_checked = path != NULL && rlock_entry_is_checked();
        if (is_checked) {
            strncat(recording, path, PATH_MAX);
            library = dladdr(&library, &self) ? self.dli_fname : "";
        }
        is_known = true;
    }
    return is_checked;
}

__attribute__((constructor)) static void at_start(void) {
    /* Only the kernel's own list is shortened. libc may free one that `setenv` made, and other copies
     * of rlock look for the hidden variables in the kernel's. */
    if (rlock_entry_checks() && environ != NULL && environ == first_environment()) {
        const char *added = after(environ[0], ADDED);
        size_t length = added != NULL ? (size_t)(*added - '0') : SIZE_MAX;
        bool is_intact = length < count(environ);
        for (size_t i = 1; is_intact && i <= length; i++) {
            char *variable = environ[i];
            is_intact = after(variable, RECORDING) || after(variable, PRELOAD) || after(variable, ASAN);
        }
        environ += is_intact ? 1 + length : 0;
    }
}

/* What an environment needs so that its program is checked. */
struct needs {
    enum obstacle obstacle;
    bool lacks_recording, lacks_library;
    /* The values that it has, or NULL. */
    const char *preloads, *asan;
};

static struct needs needs_of(char *const *variables) {
    const char *ours = recording + strlen(RECORDING), *theirs = value(variables, RECORDING, false);
    struct needs needs = {
        .obstacle = __atomic_load_n(&is_confined, __ATOMIC_RELAXED)
                        ? CONFINED
                        : rlock_entry_obstacle(library, ours),
        .preloads = value(variables, PRELOAD, true),
        .asan = value(variables, ASAN, false),
    };
    if (needs.obstacle > MEMORY_CAP) {
        return needs;
    }
    const char *preloads = needs.preloads ?: "";
    bool has_ours = strstr(preloads, library) != NULL;
    bool has_any = has_ours || strstr(preloads, "librlock_preload.so") != NULL;
    /* The second is a check inside this one. LD_PRELOAD cannot express a path with a space. */
    bool is_elsewhere = theirs != NULL && strcmp(theirs, ours) != 0;
    needs.lacks_recording = theirs == NULL;
    needs.lacks_library = !is_elsewhere && !has_any && strpbrk(library, " :") == NULL;
    if (is_elsewhere || !(has_ours || needs.lacks_library)) {
        needs.obstacle = ENVIRONMENT;
    }
    return needs;
}

static size_t preloads_size(const struct needs *needs) {
    return sizeof PRELOAD + strlen(needs->preloads ?: "") + 1 + strlen(library);
}

static size_t asan_size(const struct needs *needs) {
    return sizeof(ASAN ANY_ORDER) + strlen(needs->asan ?: "");
}

/* Writes the two variables that load the library. As under `rlock run`, it goes last. */
static void load_library(const struct needs *needs, char *preloads, char *asan) {
    const char *others = needs->preloads ?: "";
    stpcpy(stpcpy(stpcpy(stpcpy(preloads, PRELOAD), others), *others ? ":" : ""), library);
    stpcpy(stpcpy(asan, ASAN ANY_ORDER), needs->asan ?: "");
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

static long call_on(const struct start *start) {
    const long *a = start->arguments;
    return start->next(a[0], a[1], a[2], a[3], a[4], a[5], a[6]);
}

static int start_program(struct start start) {
    if (!rlock_entry_checks()) {
        return call_on(&start);
    }
    char **given = (char **)start.arguments[start.environment];
    struct needs needs = needs_of(given);
    size_t length = needs.lacks_recording || needs.lacks_library ? count(given) : 0;
    char *variables[length + 5], mark[] = ADDED "0";
    char preloads[needs.lacks_library ? preloads_size(&needs) : 1];
    char asan[needs.lacks_library ? asan_size(&needs) : 1];
    size_t added = 0;
    if (needs.lacks_recording) {
        variables[++added] = recording;
    }
    if (needs.lacks_library) {
        load_library(&needs, preloads, asan);
        variables[++added] = asan;
        if (needs.preloads == NULL) {
            variables[++added] = preloads;
        }
    }
    if (added > 0) {
        mark[strlen(ADDED)] += added;
        variables[0] = mark;
        for (size_t i = 0; i < length; i++) {
            bool is_extended = needs.lacks_library && after(given[i], PRELOAD) != NULL;
            variables[1 + added + i] = is_extended ? preloads : given[i];
        }
        variables[1 + added + length] = NULL;
        start.arguments[start.environment] = (long)variables;
    }

    const char *path = start.path < 0 ? "" : (const char *)start.arguments[start.path];
    const char *search = start.searches ? value(environ, "PATH=", false) ?: "/bin:/usr/bin" : NULL;
    uint64_t record = rlock_entry_starting(start.folder, path, search, start.is_spawn, needs.obstacle);
    int result = call_on(&start);
    if (result != 0) {
        rlock_entry_not_started(record);
    }
    return result;
}

static int start_file(call_function *next, bool searches, long path, long words, long variables) {
    return start_program((struct start){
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
        (struct start){next_fexecve(), {file, words, variables}, -1, 2, file, false, false});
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

#define SPAWN(symbol, version, target, searches)                                                   \
    __asm__(".symver " #symbol ", " version);                                                      \
    int symbol(long id, long path, long actions, long attributes, long words, long variables) {    \
        return start_program((struct start){                                                       \
            target, {id, path, actions, attributes, words, variables}, 1, 5, AT_FDCWD, searches,   \
            true});                                                                                \
    }

#ifdef __x86_64__
#define CURRENT "@@GLIBC_2.15"
/* These older versions give a file of unknown format to the shell. */
#define OLD "GLIBC_2.2.5"
SPAWN(rlock_entry_old_spawn, "posix_spawn@" OLD, dlvsym(RTLD_NEXT, "posix_spawn", OLD), false)
SPAWN(rlock_entry_old_spawnp, "posix_spawnp@" OLD, dlvsym(RTLD_NEXT, "posix_spawnp", OLD), true)
#else
#define CURRENT "@@GLIBC_2.17"
#define OLD "GLIBC_2.17"
#endif
SPAWN(rlock_entry_spawn, "posix_spawn" CURRENT, next_posix_spawn(), false)
SPAWN(rlock_entry_spawnp, "posix_spawnp" CURRENT, next_posix_spawnp(), true)

/* The calls that start a shell. libc gives it `environ`, so what that lacks goes into the command. */

#define SHELL "/bin/sh"

/* Appends a space, and `text` as one word for the shell. */
static char *quote(char *to, const char *text) {
    for (to = stpcpy(to, " '"); *text != '\0'; text++) {
        to = *text == '\'' ? stpcpy(to, "'\\''") : (*to = *text, to + 1);
    }
    return stpcpy(to, "'");
}

/* A command that runs `command` in a checked shell, or NULL without memory. */
static char *in_checked_shell(const char *command, const struct needs *needs) {
    char preloads[preloads_size(needs)], asan[asan_size(needs)];
    load_library(needs, preloads, asan);
    char *whole = malloc(4 * (strlen(command) + strlen(recording) + sizeof preloads + sizeof asan));
    if (whole != NULL) {
        char *end = quote(stpcpy(whole, "export"), recording);
        end = needs->lacks_library ? quote(quote(end, preloads), asan) : end;
        stpcpy(quote(stpcpy(end, "; exec " SHELL " -c --"), command), " sh");
    }
    return whole;
}

static long start_shell(call_function *next, const char *command, const char *mode) {
    char *whole = NULL;
    if (command != NULL) {
        struct needs needs = needs_of(environ);
        if (needs.lacks_recording || needs.lacks_library) {
            whole = in_checked_shell(command, &needs);
            needs.obstacle = whole == NULL ? ENVIRONMENT : needs.obstacle;
        }
        rlock_entry_starting(AT_FDCWD, SHELL, NULL, true, needs.obstacle);
    }
    long result = next((long)(whole ?: command), (long)mode, 0, 0, 0, 0, 0);
    int error = errno;
    free(whole);
    errno = error;
    return result;
}

WRAP(int, system, const char *command) {
    return start_shell(next_system(), command, NULL);
}

WRAP(long, popen, const char *command, const char *mode) {
    return start_shell(next_popen(), command, mode);
}

WRAP(int, wordexp, const char *words, long result, int flags) {
    enum { NO_COMMANDS = 1 << 2 }; /* WRDE_NOCMD */
    if (!(flags & NO_COMMANDS) && (strchr(words, '`') || strstr(words, "$("))) {
        struct needs needs = needs_of(environ);
        bool is_lost = needs.lacks_recording || needs.lacks_library;
        rlock_entry_starting(AT_FDCWD, SHELL, NULL, true, is_lost ? ENVIRONMENT : needs.obstacle);
    }
    return next_wordexp()((long)words, result, flags, 0, 0, 0, 0);
}

/* Raw system calls, and those that confine a process. */

static void note_prctl(int option) {
    /* No process without privileges can have a filter or Landlock's rules before NO_NEW_PRIVS. */
    if (option == PR_SET_SECCOMP || option == PR_SET_NO_NEW_PRIVS || option == PR_SET_KEEPCAPS ||
        option == PR_SET_SECUREBITS || option == PR_CAPBSET_DROP) {
        __atomic_store_n(&is_confined, true, __ATOMIC_RELAXED);
    }
}

ENTRY(prctl) {
    note_prctl(a);
    JUMP_TO(next_prctl());
}

__attribute__((noinline)) static long raw_exec(long number, long a, long b, long c, long d, long e) {
    int at = number == SYS_execveat;
    return start_program((struct start){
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

/* Threads. Once a program has a second one, its modules are logged, so that rlock can look in their
 * files for locks that bypass libc. */

NEXT(pthread_create) NEXT(thrd_create)

/* Relaxed: it is set before the second thread starts. */
static bool has_threads;

static int note_module(struct dl_phdr_info *module, size_t size, void *nothing) {
    (void)size, (void)nothing;
    rlock_entry_threaded(module->dlpi_name);
    return 0;
}

/* Only the first thread lists the modules: later, a `fork` may have left the loader's lock held. */
static void note_thread(void) {
    if (rlock_entry_checks() && !__atomic_load_n(&has_threads, __ATOMIC_RELAXED)) {
        __atomic_store_n(&has_threads, true, __ATOMIC_RELAXED);
        dl_iterate_phdr(note_module, NULL);
    }
}

ENTRY(pthread_create) {
    note_thread();
    JUMP_TO(next_pthread_create());
}

/* Not in names.ld.h: the name would get the size of libc's function, run past the end of our code, and
 * crash Valgrind. */
__asm__(".symver rlock_entry_old_create, pthread_create@" OLD);
long rlock_entry_old_create(REGISTERS(long)) {
    return entry_pthread_create(REGISTERS());
}

ENTRY(thrd_create) {
    note_thread();
    JUMP_TO(next_thrd_create());
}

/* The calls that can bind a plug-in straight to libc. They must jump, since the loader takes its search
 * path from the return address. */

static void note_loading(long space, long path, int flags) {
    enum { DEEP_BINDING = 8 }; /* RTLD_DEEPBIND, which musl lacks */
    if ((space != 0 || flags & DEEP_BINDING) && !(flags & RTLD_NOLOAD) && path != 0 && rlock_entry_checks()) {
        rlock_entry_bypassing((const char *)path);
    }
    if (!(flags & RTLD_NOLOAD) && path != 0 && __atomic_load_n(&has_threads, __ATOMIC_RELAXED)) {
        rlock_entry_threaded((const char *)path);
    }
}

ENTRY(dlopen) {
    note_loading(0, a, b);
    JUMP_TO(next_dlopen());
}

ENTRY(dlmopen) {
    note_loading(a, b, c);
    JUMP_TO(next_dlmopen());
}
