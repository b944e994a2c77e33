/* Makes many records of modules in little time. A stack through plug-ins has one for each of them.
 * With PLUG_IN this file is the plug-in, of which the arguments are copies. */
#include "common.h"

#include <dlfcn.h>

typedef void step(void **rest);

#ifdef PLUG_IN
void pass_on(void **rest) {
    ((step *)rest[0])(rest + 1);
    NO_TAIL_CALL;
}
#else
enum { DEPTH = 28, STACKS = 200 };

static pthread_mutex_t outer = PTHREAD_MUTEX_INITIALIZER;

static void nest(void **unused) {
    pthread_mutex_t inner = PTHREAD_MUTEX_INITIALIZER;
    (void)unused;
    pthread_mutex_lock(&outer);
    pthread_mutex_lock(&inner);
    pthread_mutex_unlock(&inner);
    pthread_mutex_unlock(&outer);
}

int main(int argc, char **argv) {
    void *plug_ins[argc], *route[DEPTH + 1] = {[DEPTH] = nest};
    for (int i = 1; i < argc; i++) {
        EXPECT((plug_ins[i - 1] = dlsym(dlopen(argv[i], RTLD_NOW), "pass_on")) != NULL);
    }
    for (int stack = 0; stack < STACKS; stack++) {
        for (int i = 0; i < DEPTH; i++) {
            route[i] = plug_ins[rand() % (argc - 1)];
        }
        ((step *)route[0])(route + 1);
    }
}
#endif
