//! What `--check` records: each thread's held locks, and a log of lock orders and misuses.
//! `rlock-analyze` reads the log, and looks for cycles and hangs.

mod events;
mod holds;
mod lifecycle;
mod misuse;
mod order;
mod serials;
mod shared_memory;

pub(crate) use lifecycle::install_handlers;
pub(crate) use shared_memory::Pages;
