//! rlock's own three locks, as entries of the catalogue.

use core::ffi::CStr;

use super::{Caller, Lock};
use crate::{RawMutex, RawSpinLock, RawTicketLock};

macro_rules! entry {
    ($raw:ty, $name:literal, $summary:literal, counted: $counted:literal) => {
        impl Lock for $raw {
            const NAME: &CStr = $name;
            const SUMMARY: &CStr = $summary;
            const COUNTED: bool = $counted;

            fn lock(&self, _: &mut Caller) {
                self.lock();
            }

            fn try_lock(&self) -> bool {
                self.try_lock()
            }

            unsafe fn unlock(&self, _: &mut Caller) {
                // SAFETY: the caller holds it.
                unsafe { self.unlock() }
            }
        }
    };
}

// The spin lock's count is right because it never makes a futex call.
entry!(RawSpinLock, c"spin", c"rlock's spin lock: backs off, then yields", counted: true);
entry!(RawTicketLock, c"ticket", c"rlock's ticket lock: in order, and sleeps", counted: false);
entry!(RawMutex, c"rlock", c"rlock's mutex", counted: false);
