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
enum { SLOTS = 32, SLOT_SIZE = 256, MAX_RECORDINGS = 16 };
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

static void sign_in(char *list, const char *program) {
    size_t sum = 0;
    for (const char *letter = program; *letter != '\0'; letter++) {
        sum += (unsigned char)*letter;
    }
    for (size_t tried = 0; tried < SLOTS; tried++) {
        char *slot = list + SLOT_SIZE * ((sum + tried) % SLOTS);
        if (*slot == '\0' || strncmp(slot, program, SLOT_SIZE) == 0) {
            stpncpy(slot, program, SLOT_SIZE);
            return;
        }
    }
}

static void sign(const char *program) {
    size_t length = strlen(program);
    for (char **list = lists; *list != NULL; list++) {
        sign_in(*list, length > SLOT_SIZE ? program + length - SLOT_SIZE : length ? program : "a program");
    }
}

/* Python's, in a process that has it. The objects are `PyObject`s. */
#define PYTHON __attribute__((weak))
PYTHON int Py_IsInitialized(void);
PYTHON int PySys_AddAuditHook(int (*)(const char *, void *, void *), void *);
PYTHON void *PyInterpreterState_Main(void), *PyEval_GetFrame(void), *PyDict_New(void);
PYTHON void *PyTuple_GetItem(void *, ssize_t);
PYTHON int PyUnicode_CompareWithASCIIString(void *, const char *);
PYTHON void *PyRun_StringFlags(const char *, int, void *, void *, void *);
PYTHON void *PyObject_CallFunction(void *, const char *, ...);

/* Whether Python is about to run its program, or the first code of a program that embeds it. */
static bool starts_program(const char *event, void *arguments) {
    bool runs_code = strcmp(event, "exec") == 0 ||
                     (strcmp(event, "import") == 0 &&
                      PyUnicode_CompareWithASCIIString(PyTuple_GetItem(arguments, 0), "site") != 0);
    return strncmp(event, "cpython.run_", strlen("cpython.run_")) == 0 ||
           (runs_code && Py_IsInitialized() && PyEval_GetFrame() == NULL);
}

/* Runs sitecustomize.py, which lies beside this library. An exception stops the program. */
static int on_event(const char *event, void *arguments, void *data) {
    static const char start[] =
        "lambda library, event: (file := open(library.rpartition(b'/')[0] + b'/sitecustomize.py', 'rb'), "
        "exec(file.read(), {'__name__': 'at ' + event}), file.close())";
    static bool has_run;
    (void)data;
    if (strcmp(event, "cpython.PyInterpreterState_New") == 0) {
        sign(program_invocation_name);
    }
    if (has_run || !starts_program(event, arguments)) {
        return 0;
    }
    has_run = true;
    enum { EXPRESSION = 258 }; /* Py_eval_input */
    void *names = PyDict_New();
    void *function = names != NULL ? PyRun_StringFlags(start, EXPRESSION, names, names, NULL) : NULL;
    return function != NULL && PyObject_CallFunction(function, "ys", own_path, event) != NULL ? 0 : -1;
}

/* Python calls this as it opens its standard streams. An earlier hook would come from another allocator
 * than the one that `-X dev` frees it with. */
NEXT(isatty)
ENTRY(isatty) {
    static bool is_hooked;
    if (PySys_AddAuditHook != NULL && !is_hooked && *lists != NULL && PyInterpreterState_Main() != NULL) {
        is_hooked = true;
        PySys_AddAuditHook(on_event, NULL);
    }
    JUMP_TO(next_isatty());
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
    if (Py_IsInitialized != NULL && PySys_AddAuditHook == NULL) {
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
        sign(path);
    }
    return 0;
}

void rlock_entry_started(uint64_t start, int child) {
    (void)start, (void)child;
}

void *rlock_entry_find_next(const char *name) {
    return dlsym(RTLD_NEXT, name);
}
