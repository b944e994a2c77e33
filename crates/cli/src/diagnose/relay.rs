//! Decides where each signal that reaches `rlock` goes, so that it arrives exactly once.
//!
//! The program's parent and its users know `rlock`'s process id as the program's, and the program
//! knows it as its parent's. So, whatever its number, a signal is one of three:
//!
//! | it reached | from | so it was meant for | and goes to |
//! | --- | --- | --- | --- |
//! | the [`Witness`] too | anyone | a set of processes | nobody, since the program has it |
//! | `rlock` alone | the program | the program's parent | `rlock`'s parent |
//! | `rlock` alone | anyone else | the program | the program |

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use libc::{SIGCHLD, SIGCONT, SIGTSTP, SIGTTIN, SIGTTOU, pid_t};

use super::signals::Signal;
use super::witness::{Seen, Witness};

/// How long a signal waits for the witness to get it too. systemd and `pkill` signal a set of
/// processes one at a time.
const DELAY: Duration = Duration::from_millis(20);
/// The witness is asked this often, so that a signal which missed `rlock` cannot hide a later one.
const IDLE: Duration = Duration::from_millis(250);

pub struct Relay {
    program: pid_t,
    witness: Witness,
    /// The signals that only `rlock` has received so far, and when each is due to be sent on.
    delayed: VecDeque<(Signal, Instant)>,
}

impl Relay {
    pub fn new(program: pid_t, witness: Witness) -> Self {
        Self { program, witness, delayed: VecDeque::new() }
    }

    /// Waits a short while for a signal, and sends on those that are due. Returns at once when the
    /// program stops or ends.
    pub fn step(&mut self) {
        let due =
            self.delayed.front().map(|(_, due)| due.saturating_duration_since(Instant::now()));
        if let Some(signal) = Signal::next(due.unwrap_or(IDLE)) {
            self.delay(signal);
        }
        self.send_until(Instant::now());
    }

    /// The program has ended. Its last signals to its parent still go out.
    pub fn finish(mut self) {
        Signal::pending().for_each(|signal| self.delay(signal));
        self.send_until(Instant::now() + DELAY);
    }

    fn send_until(&mut self, time: Instant) {
        let seen = self.witness.take();
        Signal::pending().for_each(|signal| self.delay(signal));
        seen.into_iter().for_each(|seen| self.cancel(seen));
        let count = self.delayed.partition_point(|&(_, due)| due <= time);
        for (signal, _) in self.delayed.drain(..count) {
            // SAFETY: no preconditions.
            let parent = unsafe { libc::getppid() };
            match if signal.sender() == self.program { parent } else { self.program } {
                // Our parent is outside our pid namespace.
                0 => {}
                process => signal.send_to(process),
            }
        }
    }

    fn delay(&mut self, signal: Signal) {
        let (number, sender) = (signal.number(), signal.sender());
        // As in the kernel, continuing cancels a stop that has not been delivered.
        if number == SIGCONT {
            self.delayed.retain(|(it, _)| !matches!(it.number(), SIGTSTP | SIGTTIN | SIGTTOU));
        }
        // These two are about this process: news of our children, and a write of ours that failed.
        if (number, sender) != (SIGCHLD, 0) && sender as u32 != std::process::id() {
            self.delayed.push_back((signal, Instant::now() + DELAY));
        }
    }

    /// Drops our copy of a signal that the witness has received.
    fn cancel(&mut self, seen: Seen) {
        let is_copy = |(signal, _): &(Signal, Instant)| (signal.number(), signal.sender()) == seen;
        let copy = self.delayed.iter().position(is_copy).and_then(|at| self.delayed.remove(at));
        let Some((signal, _)) = copy else { return };
        // Only real-time signals queue. The witness's one copy of any other stands for all of ours.
        if signal.number() < libc::SIGRTMIN() {
            self.delayed.retain(|it| !is_copy(it));
        }
        // A program that starts a group would, in our place, have led that group already.
        // SAFETY: no preconditions.
        if unsafe {
            libc::getpgid(self.program) == self.program && libc::getpgrp() == libc::getpid()
        } {
            signal.send_to(-self.program);
        }
    }
}
