/* Compiled as C or C++, with SIDE as first_side or second_side. With C11, it uses those calls. */
#include "side.h"

#ifdef C11
#include <errno.h>
#include <threads.h>

static int code(int result) {
    return result == thrd_success    ? 0
           : result == thrd_busy     ? EBUSY
           : result == thrd_timedout ? ETIMEDOUT
                                     : EINVAL;
}
#define pthread_mutex_init(m, a) ((void)a, mtx_init((mtx_t *)m, mtx_plain))
#define pthread_mutex_lock(m) code(mtx_lock((mtx_t *)m))
#define pthread_mutex_trylock(m) code(mtx_trylock((mtx_t *)m))
#define pthread_mutex_unlock(m) mtx_unlock((mtx_t *)m)
#define pthread_cond_init(c, a) ((void)a, cnd_init((cnd_t *)c))
#define pthread_cond_signal(c) cnd_signal((cnd_t *)c)
#define pthread_cond_wait(c, m) cnd_wait((cnd_t *)c, (mtx_t *)m)
#define pthread_cond_timedwait(c, m, t) code(cnd_timedwait((cnd_t *)c, (mtx_t *)m, t))
#define pthread_once(o, routine) (call_once((once_flag *)o, routine), 0)
#endif

#define FORWARD(name, parameters, arguments)                                                       \
    static int name parameters {                                                                   \
        return pthread_##name arguments;                                                           \
    }
SIDE_CALLS(FORWARD)

const struct side *SIDE(void) {
#define VALUE(name, parameters, arguments) name,
    static const struct side side = {SIDE_CALLS(VALUE)};
#ifdef __cplusplus
    /* As nearly all C++ does, this uses its runtime. */
    try {
        throw 0;
    } catch (int) {
    }
#endif
    return &side;
}
