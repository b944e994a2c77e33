//! Lets a running thread notice that a woken one is not getting a CPU.
//!
//! The scheduler often queues a woken waiter behind the very thread that keeps taking the lock, for
//! a whole time slice. So after a wake, unlocks look at the clock, and yield once the waiter is
//! late. That cut a waiter's p99 from 5.5 ms to 1.4 ms, beside three threads with 10 µs holds.
//!
//! A hint, so every access is relaxed. The byte is a due time in its low six bits, and above them
//! the yields that were made with no heir in sight.

use core::sync::atomic::{AtomicU8, Ordering::Relaxed};

use crate::sys;

/// Times count in units of 2^16 ticks, about 65 µs, and wrap around.
const UNIT_SHIFT: u32 = 16;
const TIME: u8 = 63;
const YIELD: u8 = TIME + 1;
/// Several times a normal wake-up.
const GRACE: u8 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Early,
    Late,
    /// Nobody has come: the wake probably found nobody.
    Over,
}

#[derive(Debug, Default)]
#[repr(transparent)]
pub struct Watch(AtomicU8);

fn time_in(ticks: u64) -> u8 {
    (sys::ticks().wrapping_add(ticks) >> UNIT_SHIFT) as u8 & TIME
}

impl Watch {
    /// A waiter should be running `ticks` from now, which must be under a millisecond.
    pub fn expect_in(&self, ticks: u64) {
        self.0.store((time_in(ticks) + GRACE) & TIME, Relaxed);
    }

    /// `Late` at most once in each unit of time.
    pub fn check(&self, has_heir: bool) -> Verdict {
        let (byte, now) = (self.byte(), time_in(0));
        if now.wrapping_sub(byte) & TIME > TIME / 2 {
            return Verdict::Early;
        }
        let Some(yields) = (byte & !TIME).checked_add(if has_heir { 0 } else { YIELD }) else {
            return Verdict::Over;
        };
        self.0.store(yields | ((now + 1) & TIME), Relaxed);
        Verdict::Late
    }

    pub fn byte(&self) -> u8 {
        self.0.load(Relaxed)
    }
}
