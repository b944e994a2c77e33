/* The locks of rlock.lab.locks. Define a class's name to choose it. */

#include "machine.pml"

#define other (1 - me)

inline spin_until(a, wanted) {
    do
    :: load(a, x);
       if
       :: x == wanted -> break
       :: else
       fi
    od
}

inline test_and_set(a) {
    do
    :: swap(a, 1, x);
       if
       :: x == 0 -> break
       :: else
       fi
    od
}

/* Loads and stores alone. Words 0 and 1 are the two threads' flags. */

#define TURN 2
#if FencedDekker || FencedPeterson
#define maybe_fence() fence()
#else
#define maybe_fence() skip
#endif

#if Flag
inline acquire() { spin_until(0, 0); store(0, 1) }
inline release() { store(0, 0) }

#elif TwoFlags
inline acquire() { store(me, 1); spin_until(other, 0) }
inline release() { store(me, 0) }

#elif Dekker || FencedDekker
inline acquire() {
    store(me, 1);
    maybe_fence();
    do
    :: load(other, x);
       if
       :: x == 0 -> break
       :: else -> load(TURN, x)
       fi;
       if
       :: x != me -> store(me, 0); spin_until(TURN, me); store(me, 1); maybe_fence()
       :: else
       fi
    od
}
inline release() { store(TURN, other); store(me, 0) }

#elif Peterson || FencedPeterson
inline acquire() {
    store(me, 1);
    store(TURN, other);
    maybe_fence();
    do
    :: load(other, x);
       if
       :: x == 0 -> break
       :: else -> load(TURN, x)
       fi;
       if
       :: x != other -> break
       :: else
       fi
    od
}
inline release() { store(me, 0) }

/* Spinning on an atomic instruction. A yield changes no memory. */

#elif TestAndSet || Yield
inline acquire() { test_and_set(0) }
inline release() { atomic_store(0, 0) }

#elif TestAndTestAndSet
inline acquire() {
    do
    :: spin_until(0, 0);
       swap(0, 1, x);
       if
       :: x == 0 -> break
       :: else
       fi
    od
}
inline release() { atomic_store(0, 0) }

#elif CompareAndSwap
inline acquire() {
    do
    :: compare_exchange(0, 0, 1, x);
       if
       :: x == 0 -> break
       :: else
       fi
    od
}
inline release() { atomic_store(0, 0) }

#elif LoadLinked
inline acquire() {
    do
    :: load_linked(0, x);
       if
       :: x == 0 -> store_conditional(0, 1, y)
       :: else
       fi;
       if
       :: y -> break
       :: else
       fi
    od
}
inline release() { atomic_store(0, 0) }

/* Spinning in order of arrival. */

#elif Ticket || RacyTicket
#define NEXT 0
#define SERVING 1
/* The numbers wrap, to keep the states finite. No bounded run draws this many. */
#define NUMBERS 8
inline acquire() {
#if Ticket
    d_step { drained; y = memory[NEXT]; write(NEXT, (y + 1) % NUMBERS) };
#else
    load(NEXT, y);
    atomic_store(NEXT, (y + 1) % NUMBERS);
#endif
    spin_until(SERVING, y)
}
inline release() { load(SERVING, x); store(SERVING, (x + 1) % NUMBERS) }

#elif MCS || HastyMCS
/* Each thread uses one node again and again. Its number is 1 more than the thread's; 0 is None. */
#define TAIL 0
#define HOLDER 1
#define next(node) (2 * (node))
#define granted(node) (2 * (node) + 1)
inline acquire() {
    store(next(me + 1), 0);
    store(granted(me + 1), 0);
    swap(TAIL, me + 1, y);
    if
    :: y != 0 -> store(next(y), me + 1); spin_until(granted(me + 1), 1)
    :: else
    fi;
    store(HOLDER, me + 1)
}
inline release() {
    load(HOLDER, y);
    compare_exchange(TAIL, y, 0, x);
    do
    :: x == y -> break
    :: else ->
       load(next(y), z);
       if
       :: z != 0 -> store(granted(z), 1); break
#if MCS
       :: else
#else
       :: else -> break
#endif
       fi
    od
}

/* Sleeping in a queue. */

#elif Queue || QueueWithoutSetpark || QueueSemaphore || Go
/* The queue is one word, of two bits for each waiter, with the first waiter lowest.
 * The Queue lock is the semaphore with one permit: its `held` is the lack of that permit. */
#define GUARD 0
#define FREE 1
#define WAITERS 2
inline take(at_front) {
    test_and_set(GUARD);
    load(FREE, x);
    if
    :: x > 0 -> store(FREE, x - 1); atomic_store(GUARD, 0)
    :: else ->
       load(WAITERS, x);
       x = (at_front -> 4 * x + me + 1 : x + (me + 1) * (x > 3 -> 16 : (x > 0 -> 4 : 1)));
       store(WAITERS, x);
#if !QueueWithoutSetpark
       setpark();
#endif
       atomic_store(GUARD, 0);
       park()
    fi
}
inline give() {
    test_and_set(GUARD);
    load(WAITERS, x);
    if
    :: x != 0 -> store(WAITERS, x / 4); unpark(x % 4 - 1)
    :: else -> load(FREE, x); store(FREE, x + 1)
    fi;
    atomic_store(GUARD, 0)
}

#if !Go
#define SETUP memory[FREE] = 1
inline acquire() { take(false) }
inline release() { give() }
#else
#define STATE 3
#define HELD 1
#define AWAKE 2
#define STARVING 4
#define WAITER 8
#define woken w
#define is_free ((y & (HELD | STARVING)) == 0)
inline acquire() {
    do
    :: load(STATE, y);
       z = (is_free -> y | HELD : y + WAITER);
       z = (woken -> z & ~AWAKE | (is_free -> 0 : STARVING) : z);
       compare_exchange(STATE, y, z, x);
       if
       :: x != y
       :: x == y && is_free -> break
       :: else ->
          take(woken);
          load(STATE, y);
          if
          :: y & STARVING ->
             fetch_add(STATE, HELD - WAITER - (!woken || y < 2 * WAITER -> STARVING : 0), x);
             break
          :: else -> woken = true
          fi
       fi
    od
}
inline release() {
    fetch_add(STATE, -HELD, y);
    y = y - HELD;
    if
    :: y & STARVING -> give()
    :: else ->
       do
       :: y >= WAITER && (y & (HELD | AWAKE | STARVING)) == 0 ->
          compare_exchange(STATE, y, y - WAITER | AWAKE, x);
          if
          :: x == y -> give(); break
          :: else -> load(STATE, y)
          fi
       :: else -> break
       od
    fi
}
#endif

/* Sleeping on a futex. */

#elif FutexNaive
inline acquire() {
    do
    :: compare_exchange(0, 0, 1, x);
       if
       :: x == 0 -> break
       :: else -> futex_wait(0, 1)
       fi
    od
}
inline release() { atomic_store(0, 0); futex_wake() }

#elif Futex3State || TwoPhase || ForgetfulFutex
inline acquire() {
    compare_exchange(0, 0, 1, x);
#if TwoPhase
    if
    :: x != 0 -> compare_exchange(0, 0, 1, x)
    :: else
    fi;
#endif
    do
    :: x == 0 -> break
#if ForgetfulFutex
    :: else -> compare_exchange(0, 1, 2, x); futex_wait(0, 2); compare_exchange(0, 0, 1, x)
#else
    :: else ->
       swap(0, 2, x);
       if
       :: x != 0 -> futex_wait(0, 2)
       :: else
       fi
#endif
    od
}
inline release() {
    swap(0, 0, x);
    if
    :: x == 2 -> futex_wake()
    :: else
    fi
}

#elif FutexCount
#define HELD 128
inline acquire() {
    fetch_or(0, HELD, x);
    if
    :: x & HELD ->
       fetch_add(0, 1, x);
       do
       :: fetch_or(0, HELD, x);
          if
          :: x & HELD -> load(0, x)
          :: else -> break
          fi;
          if
          :: x & HELD -> futex_wait(0, x)
          :: else
          fi
       od;
       fetch_add(0, -1, x)
    :: else
    fi
}
inline release() {
    fetch_add(0, -HELD, x);
    if
    :: x != HELD -> futex_wake()
    :: else
    fi
}

/* Beyond one holder. Both start with two permits. */

#elif SpinSemaphore || RacySemaphore
/* A word is unsigned, so the count is kept above ZERO. */
#define ZERO 16
#define SETUP memory[0] = ZERO + 2
inline acquire() {
    do
    :: load(0, y);
       if
#if SpinSemaphore
       :: y > ZERO ->
          compare_exchange(0, y, y - 1, x);
          if
          :: x == y -> break
          :: else
          fi
#else
       :: y > ZERO -> fetch_add(0, -1, x); break
#endif
       :: else
       fi
    od
}
inline release() { fetch_add(0, 1, x) }

#else
#error no such lock
#endif

#include "harness.pml"
