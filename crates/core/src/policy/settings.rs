//! Every constant of the policy. Times are in [`sys::ticks`](crate::sys::ticks), about nanoseconds.
//!
//! "Off" is the rate without the mechanism, in the benchmark's cell that needs it most, on two near
//! cores. The value 0 switches it off, unless another is given. docs/internals/mutex.md says how to measure.

#![cfg_attr(loom, allow(dead_code))]

use super::tuning::{Setting, settings};

settings! {
    /// How long a lock's waiter spins. Off: 0.48x in `list64-2-0-500ns`.
    SPIN = 24_000;
    /// Each spin that fails halves the next. Off: 0.3x in `queue-4-0-0-one-cpu`.
    CREDIT = 1;
    /// A spinner pauses for one part in this many of its wait so far. Off: 0.33x with sections of
    /// 1 µs on 128 simulated cores.
    GAP_SHARE = 8;
    /// Its first pause after losing a race, which then doubles. Off: 0.67x in `sem-8-0-0`.
    RACED_GAP = 50;
    /// The limit of both.
    LONGEST_GAP = 8_000;

    /// The length of a mutex's line of spinners.
    SPINNERS = 3;
    /// For each spinner ahead of it, how much longer a spinner pauses.
    LINE_GAP = 400;
    /// How long it spins through one hold. At 24,000: 1.4x in `random-16-10us-10us`, but 0.92x in
    /// `git grep`, at 1.7x the CPU.
    HOLD_SPIN = 8_000;
    /// How long a spinner that was pushed out tries to fall asleep, before it joins again.
    RETIRE = 100_000;
    /// About how often a spinner's unlock wakes a sleeper. A power of two.
    ROTATION = 1 << 14;
    /// A spinner that is overtaken for this long starves.
    PATIENCE = 24_000;
    /// So does a sleeper that was woken this often in vain.
    VAIN_WAKES = 4;
    /// With so many sleepers, a woken visitor that finds the lock idle wakes another. Off: 0.5x in
    /// a broadcast on 64 simulated cores.
    BACKLOG = 4;

    /// How long a thread is a regular after a wait. Off: 0.6x glibc in `mutex-32-0-0`.
    REGULAR = 50_000;
    /// And after it barges ahead of sleepers.
    BARGER = 1_000_000;
    /// The time that regulars who sleep divide into turns. With no turns, the longest wait is 4.9x
    /// glibc's.
    ROUND = 10_000_000;
    /// The shortest such turn.
    TURN = 300_000;
    /// The turn while a visitor sleeps.
    VISITORS_TURN = 100_000;
    /// While holds are short, one barger in this many reads the clock.
    USES_PER_LOOK = 8;
    /// How often a newcomer naps for a waiter that is due. Each nap is eight times the last.
    NAPS = 4;
    /// The last of them.
    LONGEST_NAP = 2_000_000;
    /// A regular naps for this many times as long as that waiter is late.
    LATE_NAP = 32;

    /// How long a mutex's pace is timed, with and without a waiter.
    SAMPLE = 8_000;
    /// A sample that lasts longer is dropped.
    LIFETIME = 32_000;
    /// Staying away pays if the pace rises to this many sixteenths.
    MARGIN = 18;
    /// How many slow samples are forgiven while threads sleep. Off: 0.88x, simulated.
    GRACE = 2;
    /// How long the answer holds.
    REST = 500_000;
    /// The longest that a waiter stays away.
    AWAY = 150_000;

    /// How long a waiter for a signal or a barrier spins: longer than its peer takes to wake.
    /// At 8,000: 0.07x in `queue-2-0-0`.
    SIGNAL_SPIN = 24_000;
    /// How many of a cond's waiters do so. Off, at 1,000: 0.77x in `broadcast-64-0-0`.
    SIGNAL_SPINNERS = 2;

    /// A rwlock's waiter spins on while writers come and go. Off: 0.46x with one write in ten on 64
    /// simulated cores.
    SPIN_ON = 1;
    /// A rwlock's spinner starves after this long. Off, four simulated writers that
    /// hold for 50 µs keep one out for the whole 100 ms, rather than 1.3.
    RW_PATIENCE = 1_000_000;
    /// So does a sleeper that was woken this often in vain. At 4: 0.8x in `read-64-200ns-0`.
    RW_VAIN_WAKES = 8;
    /// A writer that finds readers inside asks others to hold back. Off: 0.27x, simulated.
    RW_RESERVE = 1;
    /// For each reader inside, how long another holds back for such a writer. Off: 0.44x, simulated.
    RW_DEFER = 500;
    /// How long a reader leaves a free lock to the writers that bar it, which may need a CPU first.
    RW_BARRED = 10_000_000;
    /// The longest pause of a waiter that a writer overtook. Off: 0.5x with one write in ten on 128
    /// simulated cores.
    RW_CROWD_GAP = 24_000;
    /// Writes closer than this are a tight loop, to stay away from. Off: 0.4x in `read90-8-0-0`.
    RW_TIGHT = 150;
    /// Slots open above this many reads for each write. Off, they never do: 0.05x, simulated.
    RW_WRITE_COST = 3;

    /// How long the waiter that is due spins for a ticket lock.
    TICKET_SPIN = 2_000;
    /// How often any of its waiters yields before it sleeps.
    TICKET_YIELDS = if cfg!(loom) { 0 } else { 8 };
    /// How long the free lock is kept for each waiter ahead, which may need a CPU first.
    TICKET_GRACE = 100_000_000;
    /// How long a spin lock's waiter spins before it yields.
    SPIN_BEFORE_YIELDS = 4_000;
    /// Or, under pthread's names, before it naps.
    SPIN_BEFORE_NAPS = 100_000;

    /// A semaphore's waiter starves if it still loses permits this long after its first wake.
    SEMAPHORE_PATIENCE = 500_000;
    /// Nobody spins on a semaphore with this many sleepers.
    SEMAPHORE_CROWD = 1;

    /// A combiner starts no pass after so many functions. At 8: 0.55x with 64 lines, simulated.
    CALLS_FOR_OTHERS = 256;
    /// For each request, how long a poster leaves the mutex's line alone. Off: 0.8x, simulated.
    CALL_GAP = 100;
    /// A quicker function moves too little data to combine. Off: 0.2x with none, simulated.
    SLOW_CALL = 300;
    /// Nor do calls combine for fewer waiters than this. At 3: 0.87x on four simulated cores.
    CALL_CROWD = 4;
}
