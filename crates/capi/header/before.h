
#if defined(__aarch64__) && defined(__GLIBC__)
#define RLOCK_PRIVATE_MUTEX_TAIL 3
#define RLOCK_PRIVATE_ATTR_WORDS 2
#else
#define RLOCK_PRIVATE_MUTEX_TAIL 2
#define RLOCK_PRIVATE_ATTR_WORDS 1
#endif

#if defined(__GLIBC__) && (__GLIBC__ > 2 || __GLIBC_MINOR__ >= 32)
#include <sys/single_threaded.h>
#define RLOCK_PRIVATE_ONE_THREAD __libc_single_threaded
#else
#define RLOCK_PRIVATE_ONE_THREAD 0
#endif

struct timespec;

/* The twin of pthread_spinlock_t. It works across processes. */
typedef volatile int rlock_spinlock_t;
typedef rlock_spinlock_t rlock_spin_lock_t;
