//! Models of glibc 2.36's default locks, with its shared accesses and its futex calls.
//!
//! They leave out time-outs, cancellation, and counters that wrap. None of them spins.

mod barrier;
mod cond;
mod mutex;
mod rwlock;
mod semaphore;

pub use barrier::Barrier;
pub use cond::Cond;
pub use mutex::Mutex;
pub use rwlock::RwLock;
pub use semaphore::Semaphore;
