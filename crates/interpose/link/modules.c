/* Logs the modules whose locks may bypass the library. Once a program has a second thread, that is all of
 * them, so that rlock can look in their files for other kinds of lock. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <link.h>

#include "wrap.h"

void rlock_entry_bypassing(const char *path);
void rlock_entry_threaded(const char *module);

NEXT(pthread_create) NEXT(thrd_create) NEXT(dlopen) NEXT(dlmopen)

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
__asm__(".symver rlock_entry_old_create, pthread_create@" BASE);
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
    if (path == 0 || flags & RTLD_NOLOAD) {
        return;
    }
    if ((space != 0 || flags & DEEP_BINDING) && rlock_entry_checks()) {
        rlock_entry_bypassing((const char *)path);
    }
    if (__atomic_load_n(&has_threads, __ATOMIC_RELAXED)) {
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
