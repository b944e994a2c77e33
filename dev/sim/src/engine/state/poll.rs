//! What a thread has done in its present polling loop, for `engine/polling.rs`.

use super::lines::LineId;
use crate::machine::Time;

/// A loop that loads more cache lines than this does not count as polling.
const MOST_LINES: usize = 4;

#[derive(Default)]
pub struct Poll {
    /// The pauses since the thread last did anything else, and when the first began.
    pub turns: u32,
    pub since: Time,
    lines: [LineId; MOST_LINES],
    line_count: usize,
    /// When this turn began, and what it has done.
    pub turn_began: Time,
    pub loaded: bool,
    pub read_clock: bool,
    /// While turns are being skipped: the end of this turn's pause, and the length of a turn.
    pub skipping: Option<(Time, Time)>,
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

    pub fn lines(&self) -> &[LineId] {
        &self.lines[..self.line_count]
    }
}
