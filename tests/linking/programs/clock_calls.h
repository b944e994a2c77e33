/* What the contract's programs call, and glibc 2.28 neither declares nor has. Weak, so that a program
 * links without rlock, and gets them from the preload library. */
#define LATER(name) int name() __attribute__((weak));
LATER(pthread_mutex_clocklock)
LATER(pthread_rwlock_clockrdlock)
LATER(pthread_rwlock_clockwrlock)
LATER(pthread_cond_clockwait)
LATER(sem_clockwait)
#undef LATER

#include <sys/syscall.h>
#define gettid() ((int)syscall(SYS_gettid))
