//! A wait from its start to its end: the thread is listed as blocked, and the profile gets the time.

mod lock;
mod other;

pub use lock::Wait;
pub use other::{OtherWait, Outcome};
