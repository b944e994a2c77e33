//! Every tuning constant. Times are in [`sys::ticks`](crate::sys::ticks), about nanoseconds.
//!
//! "Off: 0.5x in `case`" is the rate without a mechanism, as a share of the rate with it, in the
//! benchmark case that needs it most, on two neighbouring cores. The value 0 switches it off, unless
//! another is given. docs/internals/mutex.md says how to measure.

#![cfg_attr(loom, allow(dead_code))]

use super::tuning::{Setting, settings};

settings! {
    // Spinning and back-off (`backoff.rs`).

    /// How long a waiter spins before it parks. Off: 0.48x in `list64-2-0-500ns`.
    SPIN = 24_000;
    /// Whether each failed spin halves the next one. Off: 0.3x in `queue-4-0-0-one-cpu`.
    ADAPTIVE_SPIN = 1;
    /// The most times that a spin is halved.
    MAX_HALVINGS = 8;
    /// After a failed spin, one spin in this many is still a full one, to find out whether spinning
    /// works again. A power of two.
    FULL_SPIN_ODDS = 16;
    /// After this many failures in a row those odds double with each further one, as many times
    /// again.
    FULL_SPIN_DOUBLINGS = 4;
    /// Between polls, a spinner pauses for its wait so far divided by this. Off: 0.33x with
    /// critical sections of 1 µs on 128 simulated cores.
    BACKOFF_DIVISOR = 8;
    /// The pause after losing a race for a free lock. It doubles with each loss. Off: 0.67x in
    /// `sem-8-0-0`.
    BACKOFF_AFTER_RACE = 50;
    /// The longest pause between polls.
    MAX_BACKOFF = 8_000;

    // The mutex's spinners (`mutex/policy.rs`).

    /// How many waiters may spin. With no limit, their polls slow the holder: at best 0.4x an MCS
    /// lock, simulated.
    MAX_SPINNERS = 3;
    /// A spinner pauses this much longer for each spinner ahead of it.
    BACKOFF_PER_SPINNER = 400;
    /// How long a waiter spins while the lock stays with one holder. At 24,000: 1.4x in
    /// `random-16-10us-10us`, but 0.92x in `git grep`, at 1.7x the CPU.
    HOLD_SPIN = 8_000;
    /// How long a spinner that was pushed out of the queue keeps trying to park, before it rejoins.
    PARK_RETRY_TIME = 100_000;
    /// About how often an unlock wakes a sleeper although other threads spin. A power of two.
    ROTATION_PERIOD = 1 << 14;
    /// A spinner is starving once other threads have overtaken it for this long.
    STARVATION_TIME = 24_000;
    /// A sleeper is starving once it has been woken this often without getting the lock.
    STARVATION_WAKES = 4;
    /// With this many sleepers, an occasional waiter that wakes to an idle lock wakes another. Off:
    /// 0.5x in a broadcast on 64 simulated cores.
    CHAIN_WAKE_SLEEPERS = 4;

    // Fairness (`mutex/fairness.rs`, which defines turns, and frequent and occasional waiters).

    /// How long a thread counts as frequent after a wait. Off: 0.6x glibc in `mutex-32-0-0`.
    FREQUENT_AFTER_WAIT = 50_000;
    /// How long it counts as frequent after barging ahead of sleepers.
    FREQUENT_AFTER_BARGING = 1_000_000;
    /// A turn is this time divided by the number of frequent waiters asleep. With no turns, the
    /// longest wait is 4.9x glibc's.
    FAIRNESS_PERIOD = 10_000_000;
    /// The shortest such turn.
    MIN_TURN = 300_000;
    /// The length of a turn while an occasional waiter sleeps.
    OCCASIONAL_TURN = 100_000;
    /// While holds are short, only one barging thread in this many checks whether the turn is over.
    BARGES_PER_CLOCK_READ = 8;
    /// How many times a newcomer naps while it gives way. Each nap is eight times the last.
    MAX_NAPS = 4;
    /// The length of the last nap.
    LONGEST_NAP = 2_000_000;
    /// A frequent waiter that gives way naps for this many times as long as the turn is overdue.
    LATE_NAP_FACTOR = 32;

    // Staying away from a mutex (`mutex/stay_away.rs`).

    /// How long one measurement of the rate of acquisitions takes.
    RATE_SAMPLE = 8_000;
    /// A measurement that has taken longer than this is discarded.
    MAX_RATE_SAMPLE = 32_000;
    /// The fewest acquisitions from which a rate is judged. The rwlock uses it too.
    MIN_RATE_COUNT = 4;
    /// A waiter keeps staying away while the rate is this many sixteenths of what it was before.
    STAY_AWAY_GAIN = 18;
    /// How many slower measurements it ignores while threads sleep. Off: 0.88x, simulated.
    FORGIVEN_SAMPLES = 2;
    /// How long a measured rate is used before it is measured again.
    RATE_LIFETIME = 500_000;
    /// The longest that a waiter stays away.
    MAX_STAY_AWAY = 150_000;

    // Condition variables and barriers (`signal.rs`).

    /// How long a waiter spins: longer than a sleeping peer takes to wake up and answer. At 8,000:
    /// 0.07x in `queue-2-0-0`.
    SIGNAL_SPIN = 24_000;
    /// A spin that has shrunk below this would catch no signal, so it is skipped.
    MIN_SIGNAL_SPIN = 1_000;
    /// How many of a condition variable's waiters spin. Off, at 1,000: 0.77x in `broadcast-64-0-0`.
    SIGNAL_SPINNERS = 2;

    // The rwlock (`rwlock/policy.rs`).

    /// Whether a spin starts again each time that a writer gets the lock. Off: 0.46x with one write
    /// in ten on 64 simulated cores.
    RW_EXTEND_SPIN = 1;
    /// A spinner is starving after this long. Off, four simulated writers that hold for 50 µs keep
    /// one out for a whole run of 100 ms, rather than for 1.3 ms.
    RW_STARVATION_TIME = 1_000_000;
    /// A sleeper is starving once it has been woken this often without getting the lock. At 4: 0.8x
    /// in `read-64-200ns-0`.
    RW_STARVATION_WAKES = 8;
    /// Whether a writer that spins behind readers asks newcomers to hold back. Off: 0.27x,
    /// simulated.
    RW_RESERVE = 1;
    /// How long a new reader holds back for that writer, for each reader inside. Off: 0.44x,
    /// simulated.
    RW_DEFER = 500;
    /// The most readers that count towards that time.
    RW_DEFER_READERS = 32;
    /// How long a reader leaves a free lock to parked writers, which may be waiting for a CPU.
    RW_BAR_TIMEOUT = 10_000_000;
    /// The longest pause of a waiter that a writer overtook. Off: 0.5x with one write in ten on 128
    /// simulated cores.
    RW_MAX_BACKOFF = 24_000;
    /// Writes closer together than this are a tight loop, from which waiters stay away. Off: 0.4x
    /// in `read90-8-0-0`.
    RW_TIGHT_LOOP = 150;
    /// Readers use slots once the lock's score is above this, which is below 255. Each read adds 1.
    /// The soak test's build makes the slots open and close all the time.
    RW_SLOTS_SCORE = if cfg!(soak) { 2 } else { 64 };
    /// What each write takes off that score. Off, slots never open: 0.05x, simulated.
    RW_WRITE_COST = 3;
    /// Reads in slots are not counted, so the score is reset after this many writes. Never 0.
    RW_SCORE_WRITES = if cfg!(soak) { 8 } else { 256 };

    // Ticket locks, spin locks and `ForkLock`.

    /// How long the first waiter in a ticket lock's queue spins between yields.
    TICKET_SPIN = 2_000;
    /// How many times each of its waiters yields before it sleeps.
    TICKET_YIELDS = if cfg!(loom) { 0 } else { 8 };
    /// How long the free lock is kept for each waiter ahead, which may be waiting for a CPU.
    TICKET_GRACE = 100_000_000;
    /// The most waiters that count towards that time.
    TICKET_MAX_GRACES = 20;
    /// How long a spin lock's waiter spins before it starts to yield.
    SPIN_BEFORE_YIELDS = 4_000;
    /// How long a `pthread_spinlock_t`'s waiter spins before it starts to nap.
    SPIN_BEFORE_NAPS = 100_000;
    /// The length of each nap. The kernel adds its timer slack: 50 µs, unless the thread is
    /// real-time.
    SPIN_LOCK_NAP = 20_000;
    /// How long a `ForkLock`'s waiter spins. A holder that takes longer has been preempted.
    FORK_LOCK_SPIN = 1_000;

    // The semaphore (`toolkit/semaphore`).

    /// A waiter is starving if it still has no permit this long after it was first woken.
    SEMAPHORE_STARVATION_TIME = 500_000;
    /// With this many sleepers, nobody spins.
    SEMAPHORE_NO_SPIN_SLEEPERS = 1;
    /// How often a sleeper on a process-shared semaphore checks for a permit, in case a process was
    /// killed between its release and its wake.
    SEMAPHORE_SHARED_POLL = 250_000_000;

    // Flat combining (`combining`).

    /// A combiner starts no new pass once it has run this many requests. At 8: 0.55x with 64 cache
    /// lines of data, simulated.
    MAX_COMBINED_CALLS = 256;
    /// How long a waiter leaves the mutex's cache line alone, for each posted request. Off: 0.8x,
    /// simulated.
    CALL_BACKOFF = 100;
    /// A function that is quicker than this moves too little data to gain from combining. Off: 0.2x
    /// with no data, simulated.
    SLOW_CALL = 300;
    /// Calls are combined only with at least this many waiters. At 3: 0.87x on four simulated
    /// cores.
    MIN_COMBINED_CALLS = 4;
}
