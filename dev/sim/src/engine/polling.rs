//! Skips the turns of a polling loop in which nothing can change.
//!
//! A thread is polling while it only pauses, reads the clock, and loads lines that it has. It then
//! waits for one of those lines to be written, and resumes at the turn that would have seen that.
//! Its loop may also end at a time that only it knows, so it takes a real turn whenever the wait
//! has grown by an eighth. A loop that counts its turns would be stretched, so one that does not
//! read the clock is run in full for its first `counted_turns`.

use super::caches::LineId;
use super::{World, scheduler, world};
use crate::machine::{Cores, Time, members};

const GROWTH: u64 = 8;
const MOST_LINES: usize = 4;

#[derive(Default)]
pub struct Poll {
    /// The pauses since the thread last did anything else, and when the first began.
    turns: u32,
    since: Time,
    lines: [LineId; MOST_LINES],
    line_count: usize,
    /// When this turn began, and what it has done.
    turn_began: Time,
    loaded: bool,
    read_clock: bool,
    /// While turns are being skipped: the end of this turn's pause, and the length of a turn.
    skipping: Option<(Time, Time)>,
}

impl Poll {
    pub fn end(&mut self) {
        (self.turns, self.line_count) = (0, 0);
    }

    pub fn note_load(&mut self, line: LineId) {
        if self.turns == 0 {
            return;
        }
        self.loaded = true;
        if self.lines().contains(&line) {
            return;
        }
        if self.line_count == MOST_LINES {
            return self.end();
        }
        self.lines[self.line_count] = line;
        self.line_count += 1;
    }

    pub fn note_clock(&mut self) {
        self.read_clock = true;
    }

    fn lines(&self) -> &[LineId] {
        &self.lines[..self.line_count]
    }
}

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
        scheduler::idle_until(end + skipped * turn);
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
