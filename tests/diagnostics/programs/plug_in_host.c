/* Each argument is a step: `pthread` or `c11` runs a thread, `cd` leaves the folder, and any other is a
 * plug-in to open. It ends as a killed program does, with no destructors. */
#include <dlfcn.h>
#include <pthread.h>
#include <string.h>
#include <threads.h>
#include <unistd.h>

static void *as_pthread(void *nothing) {
    return nothing;
}

static int as_c11(void *nothing) {
    return nothing != NULL;
}

static int fails(const char *step) {
    pthread_t thread;
    if (strcmp(step, "pthread") == 0) {
        return pthread_create(&thread, NULL, as_pthread, NULL) || pthread_join(thread, NULL);
    }
    if (strcmp(step, "c11") == 0) {
        return thrd_create(&thread, as_c11, NULL) || thrd_join(thread, NULL);
    }
    return strcmp(step, "cd") == 0 ? chdir("/") : dlopen(step, RTLD_NOW) == NULL;
}

int main(int argc, char **argv) {
    for (int i = 1; i < argc; i++) {
        if (fails(argv[i])) {
            return 1;
        }
    }
    _exit(0);
}
