//! Speeds the simulation up by skipping the iterations of a spin loop in which nothing can change.
//!
//! A thread is *polling* while it only pauses, reads the clock, and loads cache lines that its core
//! already has. One iteration of such a loop is a *turn*. The engine suspends the thread until one
//! of those cache lines is written, and resumes it at the turn that would have seen the write.
//!
//! The loop may also end at a deadline that the engine cannot see. So the thread runs a real turn
//! whenever its wait has grown by an eighth. Skipping would lengthen a loop that ends at a fixed
//! count, so a loop that never reads the clock runs its first `counted_turns` in full.

use super::scheduler;
use super::state::{LineId, World, world};
use crate::machine::{Cores, Time, members};

const GROWTH: u64 = 8;

/// One turn's pause.
pub fn pause(length: Time) {
    let mut guard = world();
    let w = &mut *guard;
    w.tally.steps += 1;
    w.cores[w.core].overlap = 0;
    let poll = &mut w.threads[w.thread].poll;
    if poll.turns == 0 {
        (poll.since, poll.turn_began, poll.loaded) = (w.now, w.now, false);
    }
    let (end, turn) = (w.now + length, w.now + length - poll.turn_began);
    let may_skip = poll.loaded
        && (poll.read_clock || poll.turns >= w.counted_turns)
        && !w.every_poll
        && poll.lines().iter().all(|&line| w.caches.is_readable(line, w.core));
    let skipped = if may_skip { (w.now - poll.since) / GROWTH / turn } else { 0 };
    poll.skipping = (skipped > 0).then_some((end, turn));
    drop(guard);

    if skipped > 0 {
        scheduler::pass_time_until(end + skipped * turn);
    } else {
        scheduler::compute(length);
    }

    let w = &mut *world();
    let poll = &mut w.threads[w.thread].poll;
    (poll.skipping, poll.turn_began, poll.loaded, poll.read_clock) = (None, w.now, false, false);
    poll.turns = poll.turns.saturating_add(1);
}

impl World {
    /// `cores` have just lost `line` to a writer.
    pub(super) fn alert_pollers(&mut self, line: LineId, cores: Cores) {
        for core in members(cores) {
            let Some(thread) = self.cores[core].current else { continue };
            let poll = &self.threads[thread].poll;
            if let Some((end, turn)) = poll.skipping
                && poll.lines().contains(&line)
            {
                self.interrupt(core, end + self.now.saturating_sub(end).next_multiple_of(turn));
            }
        }
    }
}

/// The pause of a loop that promises not to count its turns, so that they can be skipped at once.
pub fn pause_uncounted() {
    let mut w = world();
    let thread = w.thread;
    w.threads[thread].poll.note_clock();
    drop(w);
    rlock_core::sys::relax(0);
}
