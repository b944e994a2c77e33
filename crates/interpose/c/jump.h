/* An entry that is one jump through a pointer.
 *
 * It passes on every argument register and the whole result, because old code has functions of its
 * own by libc's names, with other arguments. A tail call leaves no frame, so cancellation passes
 * through, and the profiler finds the program's return address. */
#ifndef RLOCK_JUMP_H
#define RLOCK_JUMP_H

#define HIDDEN __attribute__((visibility("hidden")))

typedef long function(long, long, long, long, long, long);

#define JUMP(name, target)                                                                         \
    long name(long a, long b, long c, long d, long e, long f) {                                    \
        return (target)(a, b, c, d, e, f);                                                         \
    }

#endif
