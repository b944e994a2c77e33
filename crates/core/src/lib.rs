//! rlock's locks. All state lives in the lock's own bytes, zero bytes are an unlocked lock, and
//! nothing allocates.
//!
//! ```
//! let total = rlock_core::Mutex::new(0);
//! std::thread::scope(|scope| {
//!     for _ in 0..4 {
//!         scope.spawn(|| *total.lock() += 1);
//!     }
//! });
//! assert_eq!(total.into_inner(), 4);
//! ```
//!
//! A lock's *protocol* says who holds it, who sleeps and who is woken, and loom checks that. Its
//! *policy* says when to spin or sleep, and cannot make the lock wrong. A lock with a policy of its
//! own has a folder: `mod.rs` is the protocol, `policy.rs` the policy, and `scripted.rs` stands in
//! for the policy under loom. `wait` has what the policies share, and `sys` the platform.

#![cfg_attr(not(any(loom, test)), no_std)]

mod barrier;
// The teaching catalogue uses the core, and the core never uses it. It is compiled here because
// users know it as `rlock_core::classic`, and Cargo allows no cycle between two crates.
#[cfg(feature = "classic")]
#[path = "../../classic/src/mod.rs"]
pub mod classic;
#[doc(hidden)]
pub mod combining;
pub mod condvar;
pub mod event;
mod fork_lock;
#[cfg(not(loom))]
mod guards;
pub mod mutex;
mod once;
mod rwlock;
mod spin;
pub mod sys;
mod ticket;
pub mod toolkit;
mod wait;

pub use barrier::Barrier;
#[cfg(not(loom))]
pub use combining::CombiningMutex;
pub use condvar::Condvar;
pub use fork_lock::ForkLock;
#[cfg(not(loom))]
pub use guards::*;
pub use mutex::RawMutex;
pub use once::RawOnce;
pub use rwlock::{Preference, RawRwLock, ReadError, SlottedRwLock};
pub use spin::{PthreadSpinLock, RawSpinLock, SpinWord};
pub use sys::deadline::{Clock, Deadline};
pub use ticket::{RawTicketLock, Ticket};
