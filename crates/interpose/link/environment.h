/* The variables that lead a new program to the check, and how they are added to an environment that
 * lacks them. They go at its front, where the new program's copy of environment.c hides them again. */
#ifndef RLOCK_ENVIRONMENT_H
#define RLOCK_ENVIRONMENT_H

#include <stdint.h>

#include "wrap.h"

/* As in crates/record/src/format/programs.rs. */
enum obstacle { NO_OBSTACLE, LISTING, MEMORY_CAP, OTHER_CHECK, ENVIRONMENT, UNREACHABLE, CONFINED };

/* What an environment needs so that its program is checked. */
struct needs {
    enum obstacle obstacle;
    bool lacks_recording, lacks_library;
    /* The values that it has, or NULL. */
    const char *preloads, *asan;
    /* The room that `rlock_entry_complete` needs: pointers, and bytes of text. */
    size_t variables, bytes;
};

#pragma GCC visibility push(hidden)

/* The recorder has these four in the preload library, and bindings/python/c/children.c in Python's. */
bool rlock_entry_is_checked(const char *library, const char *recording);
enum obstacle rlock_entry_obstacle(const char *library, const char *recording);
/* As for `execveat`. `rlock_entry_started` takes the result, with the new process's id or else 0. */
uint64_t rlock_entry_starting(int folder, const char *path, bool is_spawn, enum obstacle);
void rlock_entry_started(uint64_t start, int child);

/* A variable's value, or NULL. `name` ends in `=`. */
const char *rlock_entry_value(char *const *variables, const char *name);

/* From now on this process may have fewer rights than its next program needs, or a sandbox that kills. */
void rlock_entry_confine(void);

void rlock_entry_needs(char *const *given, struct needs *);

/* Returns `given`, or else `variables`, filled with all that the program needs. */
char **rlock_entry_complete(char **given, const struct needs *, char **variables, char *text);

/* A command that runs `command` in a checked shell, to be freed. NULL without memory. */
char *rlock_entry_in_checked_shell(const char *command, const struct needs *);

#pragma GCC visibility pop

#endif
