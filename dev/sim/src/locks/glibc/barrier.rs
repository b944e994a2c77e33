//! Threads count themselves in and out. The last one in wakes the rest with one call.

use rlock_core::sys::EVERYONE;
use rlock_core::sys::atomic::AtomicU32;
use rlock_core::sys::atomic::Ordering::{AcqRel, Acquire, Release};

use crate::locks::{self, sleep, wake};

#[derive(Default)]
pub struct Barrier {
    count: u32,
    entered: AtomicU32,
    /// How many of those may leave.
    released: AtomicU32,
    left: AtomicU32,
}

impl locks::Barrier for Barrier {
    fn new(count: u32) -> Self {
        Self { count, ..Self::default() }
    }

    fn wait(&self) -> bool {
        let place = self.entered.fetch_add(1, AcqRel) + 1;
        let is_last = place.is_multiple_of(self.count);
        if is_last {
            self.released.swap(place, Release);
            wake(&self.released, EVERYONE);
        }
        while let released = self.released.load(Acquire)
            && released < place
        {
            sleep(&self.released, released);
        }
        self.left.fetch_add(1, Release);
        is_last
    }
}
