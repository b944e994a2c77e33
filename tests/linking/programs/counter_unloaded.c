/* Adds to a counter through dlopen, and unloads the library. The kernel kills a thread that is
 * interrupted while it still points at the library's restartable sequence. */
#include <dlfcn.h>
#include <rlock.h>
#include <signal.h>
#include <stdio.h>

static void ignore_signal(int number) {
    (void)number;
}

int main(int argc, char **argv) {
    static rlock_counter_t counter;
    signal(SIGUSR1, ignore_signal);
    for (int i = 0; argc == 2 && i < 100; i++) {
        void *library = dlopen(argv[1], RTLD_NOW);
        if (library == NULL) {
            fprintf(stderr, "%s\n", dlerror());
            return 1;
        }
        __typeof__(rlock_counter_add) *add = dlsym(library, "rlock_counter_add");
        __typeof__(rlock_counter_sum) *sum = dlsym(library, "rlock_counter_sum");
        int64_t total;
        if (add(&counter, 1) != 0 || sum(&counter, &total) != 0 || total != i + 1) {
            return 1;
        }
        dlclose(library);
        raise(SIGUSR1);
    }
    return argc == 2 ? 0 : 2;
}
