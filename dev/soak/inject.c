/* What the instrumented library calls back (see rules.mk). The shipped ones never come here. */
#include "soak.h"

/* The compiler calls this at every branch. Each round picks a few places to stall at often, which
 * holds one narrow window open for the other threads, and stalls now and then at all the rest. */
void __sanitizer_cov_trace_pc(void) {
    if (!conditions.delays || !slot) {
        return;
    }
    uintptr_t place = (uintptr_t)__builtin_return_address(0) - (uintptr_t)rlock_mutex_init;
    bool chosen = scramble(place ^ conditions.seed) % 32 == 0;
    if (one_in(chosen ? 3 : 500)) {
        count(DELAYS);
        delay();
    }
}

/* Asked before each futex wait: 0 to make it, 1 to return as if woken, 2 as if interrupted. */
unsigned soak_futex_fault(void) {
    if (!conditions.spurious || !slot || !one_in(6)) {
        return 0;
    }
    count(SPURIOUS);
    dawdle();
    return 1 + below(2);
}

