/* librlock_pthread.so: libc's names, for the code of a rebuilt program that was not itself rebuilt.
 *
 * librlock.so names this library as its auxiliary filter, so the loader searches it just before
 * librlock.so, which is usually ahead of libc. It decides nothing: librlock.so says where each call
 * goes. */
#include "../c/jump.h"

function *rlock_pthread_target(const char *name);

/* Relaxed: every value is right, and is code that is loaded. */
#define FORWARD(symbol)                                                                            \
    static function first_##symbol, *target_##symbol = first_##symbol;                             \
    static function *aim_##symbol(void) {                                                          \
        function *target = rlock_pthread_target(#symbol);                                          \
        __atomic_store_n(&target_##symbol, target, __ATOMIC_RELAXED);                              \
        return target;                                                                             \
    }                                                                                              \
    static JUMP(first_##symbol, aim_##symbol())                                                    \
    JUMP(rlock_entry_##symbol, __atomic_load_n(&target_##symbol, __ATOMIC_RELAXED))

#define PTHREAD(name, ...) FORWARD(pthread_##name)
#define INLINE PTHREAD
#define C11(name, ...) FORWARD(name)
#define PRELOAD(...)
#include "../calls.def"

/* Before the program has threads, since a race detector would report a later write. */
__attribute__((constructor)) static void aim_all(void) {
#undef FORWARD
#define FORWARD(symbol) aim_##symbol();
#include "../calls.def"
}
