/* See environment.h. */
#define _GNU_SOURCE
#undef _FORTIFY_SOURCE /* musl, on which this library must load, lacks its functions. */
#include "environment.h"

#include <dlfcn.h>
#include <errno.h>
#include <limits.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/auxv.h>

#ifdef FOR_PYTHON
#define RECORDING "RLOCK_CHECKS="
#define FILE_NAME "librlock_children.so"
#else
#define RECORDING "RLOCK_RECORDING="
#define FILE_NAME "librlock_preload.so"
#endif
#define PRELOAD "LD_PRELOAD="
#define ASAN "ASAN_OPTIONS="
/* Without this, AddressSanitizer stops a program whose first library is not its own. */
#define ANY_ORDER "verify_asan_link_order=0:"
/* The first variable if any were added. Its value is how many of them follow. */
#define ADDED "RLOCK_ADDED="

extern char **environ;
extern long *__libc_stack_end __attribute__((weak));

/* This library's path, and the variable that names the recording. */
static const char *library = "";
static char recording[sizeof RECORDING + PATH_MAX] = RECORDING;
/* Relaxed: a filter applies to other threads no sooner than the call that installs it. */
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

/* Of several LD_PRELOADs, the loader takes the last. Of any other variable, libc takes the first. */
const char *rlock_entry_value(char *const *variables, const char *name) {
    const char *found = NULL;
    for (; variables != NULL && *variables != NULL; variables++) {
        found = found == NULL || after(name, PRELOAD) ? after(*variables, name) ?: found : found;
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
    static bool is_known, is_checked;
    /* libc sets both as it starts. After `clearenv`, the path is left only in the first list. */
    if (!is_known && (environ != NULL || (program_invocation_name && *program_invocation_name))) {
        is_known = true;
        const char *path =
            rlock_entry_value(environ, RECORDING) ?: rlock_entry_value(first_environment(), RECORDING);
        if (path != NULL) {
            Dl_info self;
            strncat(recording, path, PATH_MAX);
            library = dladdr(&library, &self) ? self.dli_fname : "";
            is_checked = rlock_entry_is_checked(library, recording + strlen(RECORDING));
        }
    }
    return is_checked;
}

/* How many variables at the front of `list` were added, or 0 if a program in between has changed them. */
static size_t added_at(char **list) {
    const char *added = *list != NULL ? after(*list, ADDED) : NULL;
    size_t length = added != NULL ? (size_t)(*added - '0') : SIZE_MAX;
    bool is_intact = length < count(list);
    for (size_t i = 1; is_intact && i <= length; i++) {
        is_intact = after(list[i], "RLOCK_") || after(list[i], PRELOAD) || after(list[i], ASAN);
    }
    return is_intact ? 1 + length : 0;
}

/* Only the kernel's own list is shortened. libc may free one that `setenv` made, and other copies of
 * rlock look for the hidden variables in the kernel's. A C check and a Python check each add theirs. */
__attribute__((constructor)) static void hide_added(void) {
    if (rlock_entry_checks() && environ != NULL && environ == first_environment()) {
        for (size_t length; (length = added_at(environ)) > 0;) {
            environ += length;
        }
    }
}

void rlock_entry_confine(void) {
    __atomic_store_n(&is_confined, true, __ATOMIC_RELAXED);
}

void rlock_entry_needs(char *const *given, struct needs *needs) {
    const char *ours = recording + strlen(RECORDING), *theirs = rlock_entry_value(given, RECORDING);
    *needs = (struct needs){
        .obstacle = __atomic_load_n(&is_confined, __ATOMIC_RELAXED)
                        ? CONFINED
                        : rlock_entry_obstacle(library, ours),
        .preloads = rlock_entry_value(given, PRELOAD),
        .asan = rlock_entry_value(given, ASAN),
        .variables = 1,
        .bytes = 1,
    };
    if (needs->obstacle >= UNREACHABLE) {
        return;
    }
    const char *preloads = needs->preloads ?: "";
    bool has_ours = strstr(preloads, library) != NULL;
    bool has_any = has_ours || strstr(preloads, FILE_NAME) != NULL;
    /* That is a check inside this one. */
    bool is_elsewhere = theirs != NULL && strcmp(theirs, ours) != 0;
    needs->lacks_recording = theirs == NULL;
    if (is_elsewhere || has_any != has_ours) {
        needs->obstacle = OTHER_CHECK;
    } else if (!has_any && strpbrk(library, " :") != NULL) {
        /* LD_PRELOAD cannot express that path, so nothing would hide a variable either. */
        needs->obstacle = ENVIRONMENT;
        needs->lacks_recording = false;
    } else if (!has_any) {
        needs->lacks_library = true;
        needs->bytes = sizeof(PRELOAD ":") + strlen(preloads) + strlen(library) +
                       sizeof(ASAN ANY_ORDER) + strlen(needs->asan ?: "");
    }
    needs->variables = needs->lacks_recording || needs->lacks_library ? count(given) + 5 : 1;
}

/* Writes LD_PRELOAD, with this library last as under `rlock run`. Returns ASAN_OPTIONS, which follows. */
static char *load_library(const struct needs *needs, char *text) {
    const char *others = needs->preloads ?: "";
    char *asan = stpcpy(stpcpy(stpcpy(stpcpy(text, PRELOAD), others), *others ? ":" : ""), library) + 1;
    stpcpy(stpcpy(asan, ASAN ANY_ORDER), needs->asan ?: "");
    return asan;
}

char **rlock_entry_complete(char **given, const struct needs *needs, char **variables, char *text) {
    static char *const marks[] = {NULL, ADDED "1", ADDED "2", ADDED "3"};
    size_t added = 0;
    if (needs->lacks_recording) {
        variables[++added] = recording;
    }
    if (needs->lacks_library) {
        variables[++added] = load_library(needs, text);
        if (needs->preloads == NULL) {
            variables[++added] = text;
        }
    }
    if (added == 0) {
        return given;
    }
    variables[0] = marks[added];
    size_t length = needs->variables - 5;
    for (size_t i = 0; i < length; i++) {
        variables[1 + added + i] = needs->lacks_library && after(given[i], PRELOAD) ? text : given[i];
    }
    variables[1 + added + length] = NULL;
    return variables;
}

/* Appends a space, and `text` as one word for the shell. */
static char *quote(char *to, const char *text) {
    for (to = stpcpy(to, " '"); *text != '\0'; text++) {
        to = *text == '\'' ? stpcpy(to, "'\\''") : (*to = *text, to + 1);
    }
    return stpcpy(to, "'");
}

char *rlock_entry_in_checked_shell(const char *command, const struct needs *needs) {
    char text[needs->bytes];
    char *whole = malloc(4 * (strlen(command) + strlen(recording) + sizeof text) + 64);
    if (whole != NULL) {
        char *end = quote(stpcpy(whole, "export"), recording);
        if (needs->lacks_library) {
            end = quote(end, load_library(needs, text));
            end = quote(end, text);
        }
        stpcpy(quote(stpcpy(end, "; exec /bin/sh -c --"), command), " sh");
    }
    return whole;
}
