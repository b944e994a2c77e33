/* Preprocessed into the linker script that gives each entry libc's name; with FILTER, for filter.c.
 *
 * The names have glibc's versions. A definition with none would also take the calls of a library that
 * has a function of its own by that name, under a version of its own. */
#ifdef __x86_64__
#define BASE GLIBC_2.2.5
#define V2_3_2 GLIBC_2.3.2
#define V2_3_4 GLIBC_2.3.4
#define V2_4 GLIBC_2.4
#define V2_12 GLIBC_2.12
#else
#define BASE GLIBC_2.17
#define V2_3_2 BASE
#define V2_3_4 BASE
#define V2_4 BASE
#define V2_12 BASE
#endif
#define V2_28 GLIBC_2.28
#define V2_30 GLIBC_2.30

/* The loader gives the first version to a caller that names none, as one linked with gcc's libtsan.so
 * does. That must not be the obsolete cond of old_cond.c, nor a name of ONLY_FOR_LIBCS in wrap.h. */
VERSION {
#ifdef __x86_64__
    V2_3_2 {};
    V2_3_4 {};
    V2_4 {};
    GLIBC_2.11 { global: execvpe; };
    V2_12 {};
    GLIBC_2.15 {};
#endif
    V2_28 {};
    BASE {
        global: execl; execle; execlp; execv; execve; execvp; fexecve;
            system; popen; wordexp; prctl; syscall; wait; wait3; wait4; waitid; waitpid;
            mmap; mmap64; munmap; mremap; shmat; shmdt;
#ifndef __x86_64__
            execvpe;
#endif
    };
    V2_30 {};
    GLIBC_2.34 {
        global: pthread_*; mtx_*; cnd_*; call_once; sem_*; execveat; dlopen; dlmopen;
            thrd_create;
        local: rlock_private_*; rlock_entry_*;
    };
}

#define QUOTE(text) #text
#define OLD(symbol, version, entry) QUOTE(symbol@version) = entry;
/* glibc 2.34 moved most of these calls into libc.so, under a new version. */
#define NAME(symbol, since, entry) OLD(symbol, since, entry) symbol = entry;

#ifdef FILTER
#define ENTRY(name) rlock_entry_pthread_##name
#define PRELOAD(...)
#else
#define ENTRY(name) rlock_##name##_compat
#define PRELOAD C11
#endif
#define PTHREAD(name, family, since, ours) NAME(pthread_##name, since, ENTRY(name))
#define INLINE PTHREAD
#define C11(name, family, since, ours) NAME(name, since, rlock_entry_##name)
#include "../calls.def"

#ifndef FILTER
/* For the process's other copies of the library; see crates/record/src/outside.rs. */
rlock_preload_tables = rlock_entry_tables;
OLD(dlopen, BASE, dlopen) OLD(dlmopen, V2_3_4, dlmopen)
OLD(thrd_create, V2_28, thrd_create)
#endif

/* Programs that were linked before glibc 2.34 may use these names too. */
#define INTERNAL(name) OLD(__pthread_##name, BASE, ENTRY(name))
INTERNAL(mutex_init) INTERNAL(mutex_destroy) INTERNAL(mutex_lock) INTERNAL(mutex_trylock)
INTERNAL(mutex_unlock) INTERNAL(rwlock_init) INTERNAL(rwlock_destroy) INTERNAL(rwlock_rdlock)
INTERNAL(rwlock_tryrdlock) INTERNAL(rwlock_wrlock) INTERNAL(rwlock_trywrlock)
INTERNAL(rwlock_unlock) INTERNAL(once)
