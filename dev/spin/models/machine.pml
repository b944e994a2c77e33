/* Memory, futexes and parking for THREADS threads, which must be the first processes.
 * With TSO, a store waits in its thread's buffer until a `drain` process moves it to memory. */

#define me _pid
#define WORDS 12
/* A thread whose buffer is full waits. That keeps the states finite when threads repeat. */
#define DEPTH 6

typedef Buffer { byte used; byte address[DEPTH]; byte value[DEPTH] }

byte memory[WORDS];
Buffer buffer[THREADS];
/* For each word, a bit for each thread whose load-linked is still good. */
byte linked[WORDS];
/* The threads that sleep on the one futex word, longest first. */
chan sleepers = [THREADS] of { byte };
bool parked[THREADS], will_park[THREADS], unparked[THREADS];
hidden byte i;

#define drained (buffer[me].used == 0)
#define write(a, v) memory[a] = v; linked[a] = 0

/* A thread reads its own latest store to the word, if its buffer has one. */
inline load(a, result) {
    atomic {
        result = memory[a];
        d_step {
            for (i : 0 .. DEPTH - 1) {
                result = (i < buffer[me].used && buffer[me].address[i] == a -> buffer[me].value[i] : result)
            }
            skip
        }
    }
}

inline store(a, v) {
#ifdef TSO
    atomic {
        buffer[me].used < DEPTH;
        buffer[me].address[buffer[me].used] = a;
        buffer[me].value[buffer[me].used] = v;
        buffer[me].used++
    }
#else
    atomic { write(a, v) }
#endif
}

proctype drain(byte t) {
end:
    do
    :: d_step {
        buffer[t].used > 0;
        write(buffer[t].address[0], buffer[t].value[0]);
        buffer[t].used--;
        for (i : 0 .. DEPTH - 2) {
            buffer[t].address[i] = buffer[t].address[i + 1];
            buffer[t].value[i] = buffer[t].value[i + 1]
        }
        buffer[t].address[DEPTH - 1] = 0;
        buffer[t].value[DEPTH - 1] = 0
    }
    od
}

/* A fence, a locked instruction and a system call each wait for the thread's buffer to empty. */

inline fence() { drained }

/* rlock's atomic store is sequentially consistent: on x86, an exchange. */
inline atomic_store(a, v) { atomic { drained; write(a, v) } }

inline swap(a, v, old) { atomic { drained; old = memory[a]; write(a, v) } }

inline fetch_add(a, n, old) { atomic { drained; old = memory[a]; write(a, old + n) } }

inline fetch_or(a, bits, old) { atomic { drained; old = memory[a]; write(a, old | bits) } }

inline compare_exchange(a, expected, v, old) {
    atomic {
        drained;
        old = memory[a];
        if
        :: old == expected -> write(a, v)
        :: else
        fi
    }
}

inline load_linked(a, result) {
    atomic { load(a, result); linked[a] = linked[a] | 1 << me }
}

inline store_conditional(a, v, stored) {
    atomic {
        drained;
        stored = linked[a] >> me & 1;
        if
        :: stored -> write(a, v)
        :: else
        fi
    }
}

inline futex_wait(a, expected) {
    atomic {
        drained;
        if
        :: memory[a] == expected -> sleepers ! me; parked[me] = true
        :: else
        fi
    };
    !parked[me]
}

inline futex_wake() {
    atomic {
        drained;
        if
        :: nempty(sleepers) -> d_step { sleepers ? i; parked[i] = false }; skip
        :: empty(sleepers)
        fi
    }
}

inline setpark() { atomic { drained; will_park[me] = true } }

inline park() {
    atomic { drained; parked[me] = !unparked[me]; will_park[me] = false; unparked[me] = false };
    !parked[me]
}

inline unpark(t) { atomic { drained; unparked[t] = will_park[t]; parked[t] = false } }

inline start_drains() {
#ifdef TSO
    byte t;
    for (t : 0 .. THREADS - 1) { run drain(t) }
#endif
    skip
}
