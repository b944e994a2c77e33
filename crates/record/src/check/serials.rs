//! Gives each lock a serial, which tells it from earlier locks at the same address.

use core::sync::atomic::Ordering::Relaxed;

use crate::format::*;
use crate::lock::Lock;
use crate::recorder::Recorder;

impl Recorder {
    pub(crate) fn give_serial(self, lock: Lock<'_>) {
        let number = (self.file.checker.serials.add(1) % u64::from(Serial::NUMBER - 1)) as u32 + 1;
        let shared = if is_shared_address(lock.address) { Serial::SHARED } else { 0 };
        // Relaxed: the label publishes it. The first of two threads wins.
        let give = |serial| (serial & Serial::NUMBER == 0).then_some(serial | shared | number);
        let _ = lock.identity.serial.fetch_update(Relaxed, Relaxed, give);
    }

    /// `traits` are the flags of [`Serial`]. Comes before the lock is taken.
    pub fn classify(self, lock: Lock<'_>, traits: u32) {
        // Relaxed: see `Identity`.
        if self.checks() && lock.identity.serial.load(Relaxed) & traits != traits {
            lock.identity.serial.fetch_or(traits, Relaxed);
        }
    }

    /// The program has destroyed a lock, so the log's reader can forget its orders.
    pub fn destroyed(self, lock: Lock<'_>) {
        let what = lock.what(Access::Exclusive);
        if self.checks() && what.serial != 0 {
            self.log(Event::Destroyed, Use { address: lock.address, what, stack: 0 }.pack(), 0, []);
        }
    }
}
