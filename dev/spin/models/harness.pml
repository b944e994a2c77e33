/* Runs a lock's `acquire` and `release`, which may use the locals x, y, z and w.
 * One verifier has both kinds of run: ROUNDS rounds for each thread, and rounds without end. */

mtype = { bounded, endless };
mtype kind;
bool holds[THREADS];
byte holders, finished;

active [THREADS] proctype thread() {
    byte x, y, z, w, round;
    kind != 0;
    do
    :: round < ROUNDS ->
        acquire();
        atomic { holds[me] = true; holders++; x = 0; y = 0; z = 0; w = 0 };
        atomic { holds[me] = false; holders-- };
        release();
        atomic { round = round + (kind == bounded); x = 0; y = 0; z = 0; w = 0 }
    :: else -> break
    od;
    finished++
}

init {
    atomic {
#ifdef SETUP
        SETUP;
#endif
        start_drains();
        if
        :: kind = bounded
        :: kind = endless
        fi
    }
}

/* Each claim matches the runs that show its fault. The last two need weak fairness. */

never exclusion {
    do
    :: kind == bounded && holders > PERMITS -> break
    :: kind != endless
    od
}

never deadlock {
accept:
    do
    :: kind != endless && finished < THREADS
    od
}

#define or_starve(t) :: kind == endless && t < THREADS -> goto accept_##t
#define starves(t) accept_##t: do :: !holds[t % THREADS] od
never starvation {
    do
    :: kind != bounded
    or_starve(0)
    or_starve(1)
    or_starve(2)
    od;
    starves(0);
    starves(1);
    starves(2)
}
