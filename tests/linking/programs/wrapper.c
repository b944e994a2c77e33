/* Wraps the one call named by CALL, and says so when it is first used. Like some real wrappers, it
 * takes the function from libc itself. */
#include <dlfcn.h>
#include <unistd.h>

#define TEXT(name) #name
#define NAME(call) TEXT(call)

static int (*real)(void *, void *, void *);
static char is_used;

__attribute__((constructor)) static void find(void) {
    real = dlsym(dlopen("libpthread.so.0", RTLD_NOW), NAME(CALL));
}

int CALL(void *first, void *second, void *third) {
    if (!__atomic_test_and_set(&is_used, __ATOMIC_RELAXED) && write(1, "wrapped\n", 8) != 8) {
        _exit(1);
    }
    return real(first, second, third);
}
