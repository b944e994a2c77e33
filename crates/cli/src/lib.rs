//! The parts of the `rlock` command. `python -m rlock` uses them too.

pub mod allocator;
pub mod bench;
pub mod compare;
pub mod diagnose;
mod interrupt;
mod live;
pub mod manual;
pub mod message;
pub mod report;
pub mod run;
pub mod status;
pub mod top;
