//! The small locks, which have no attributes and no twin in pthread.

pub mod futex_mutex;
pub mod spin;
pub mod ticket;
