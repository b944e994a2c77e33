/* librlock_children.so, which a Python check preloads into the programs that it starts. With the wrappers
 * of crates/interpose/link it follows them to each Python, whatever its environment and options.
 *
 * RLOCK_CHECKS has the path of the command's recording or `-`, and then those of the blocks', after spaces. */
#define _GNU_SOURCE
#undef _FORTIFY_SOURCE /* musl, on which this library must load, lacks its functions. */
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdint.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include "../../../crates/interpose/link/environment.h"

/* The list of unchecked programs at the end of a recording, as `_sign` of sitecustomize.py writes it. */
enum { SLOTS = 8, SLOT_SIZE = 256, MAX_RECORDINGS = 16 };
/* Mapped as the program starts, since it may give up the right to open them. */
static char *lists[MAX_RECORDINGS + 1];
static const char *own_path;
/* The first recording's path. That check is the outermost, so it lasts longest. */
static char outermost[64];

static char *map_list(const char *path) {
    static const char start[] = "/memfd:rlock-";
    char link[sizeof start] = "", *list = NULL;
    /* The check may be over, and the path then leads nowhere, or to another file. */
    bool is_ours = readlink(path, link, sizeof link - 1) > 0 && strcmp(link, start) == 0;
    int file = is_ours ? open(path, O_RDWR | O_CLOEXEC) : -1;
    if (file >= 0) {
        off_t at = lseek(file, -SLOTS * SLOT_SIZE, SEEK_END), before = at % getpagesize();
        char *page =
            mmap(NULL, before + SLOTS * SLOT_SIZE, PROT_READ | PROT_WRITE, MAP_SHARED, file, at - before);
        list = page != MAP_FAILED ? page + before : NULL;
        close(file);
    }
    return list;
}

static void sign(const char *program) {
    size_t length = strlen(program), sum = 0;
    program += length > SLOT_SIZE ? length - SLOT_SIZE : 0;
    for (const char *letter = program; *letter != '\0'; letter++) {
        sum += (unsigned char)*letter;
    }
    for (char **list = lists; *list != NULL; list++) {
        stpncpy(*list + SLOT_SIZE * (SLOTS - 1 - sum % SLOTS), program, SLOT_SIZE);
    }
}

/* Python's, in a process that has it. The objects are `PyObject`s. */
int PySys_AddAuditHook(int (*)(const char *, void *, void *), void *) __attribute__((weak));
void Py_Initialize(void) __attribute__((weak));
void *PyDict_New(void) __attribute__((weak));
void *PyRun_StringFlags(const char *, int, void *, void *, void *) __attribute__((weak));
void *PyObject_CallFunction(void *, const char *, ...) __attribute__((weak));

/* Runs sitecustomize.py, which lies beside this library, just before Python runs its program. An exception
 * stops the program. */
static int on_event(const char *event, void *arguments, void *data) {
    static const char start[] =
        "lambda library: (file := open(library.rpartition(b'/')[0] + b'/sitecustomize.py', 'rb'), "
        "exec(file.read(), {'__name__': 'late'}), file.close())";
    static bool has_run;
    (void)arguments, (void)data;
    if (strncmp(event, "cpython.run_", strlen("cpython.run_")) != 0 || has_run) {
        return 0;
    }
    has_run = true;
    enum { EXPRESSION = 258 }; /* Py_eval_input */
    void *names = PyDict_New();
    void *function = names != NULL ? PyRun_StringFlags(start, EXPRESSION, names, names, NULL) : NULL;
    return function != NULL && PyObject_CallFunction(function, "y", own_path) != NULL ? 0 : -1;
}

bool rlock_entry_is_checked(const char *library, const char *recordings) {
    char **list = lists, paths[strlen(recordings) + 1], *rest = strcpy(paths, recordings);
    while (rest != NULL && list < lists + MAX_RECORDINGS) {
        const char *path = strsep(&rest, " ");
        if ((*list = map_list(path)) != NULL && list++ == lists) {
            strncat(outermost, path, sizeof outermost - 1);
        }
    }
    own_path = library;
    if (*lists != NULL && PySys_AddAuditHook != NULL) {
        PySys_AddAuditHook(on_event, NULL);
    } else if (Py_Initialize != NULL) {
        sign(program_invocation_name); /* It is older than 3.8. */
    }
    return *lists != NULL;
}

enum obstacle rlock_entry_obstacle(const char *library, const char *recordings) {
    (void)recordings;
    bool is_reachable = getuid() == geteuid() && getgid() == getegid() && access(library, R_OK) == 0 &&
                        access(outermost, W_OK) == 0;
    return is_reachable ? NO_OBSTACLE : UNREACHABLE;
}

/* Names a program that the check cannot follow: it may be a Python, or start one. */
uint64_t rlock_entry_starting(int folder, const char *path, bool is_spawn, enum obstacle obstacle) {
    struct stat file;
    (void)is_spawn;
    if (obstacle == CONFINED ||
        (fstatat(folder, path, &file, AT_EMPTY_PATH) == 0 &&
         (obstacle >= ENVIRONMENT || (file.st_mode & S_ISUID && file.st_uid != getuid()) ||
          (file.st_mode & S_ISGID && file.st_gid != getgid())))) {
        sign(*path != '\0' ? path : "a program");
    }
    return 0;
}

void rlock_entry_started(uint64_t start, int child) {
    (void)start, (void)child;
}

void *rlock_entry_find_next(const char *name) {
    return dlsym(RTLD_NEXT, name);
}
