/* Lets the preload library load in a child process that runs on musl, where it then serves no call.
 * The Makefile makes the other imports that musl lacks weak. */
#include <errno.h>
#include <stddef.h>

#include "../c/jump.h"

typedef void handler(void);
extern HIDDEN void *__dso_handle;
int __register_atfork(handler *, handler *, handler *, void *) __attribute__((weak));

/* glibc links a function like this one into each library. */
HIDDEN int pthread_atfork(handler *before, handler *parent, handler *child) {
    return __register_atfork != NULL ? __register_atfork(before, parent, child, __dso_handle) : ENOSYS;
}
