//! Turns a recording, which `rlock-record` writes inside a program, into an `rlock-report` report.
//!
//! Each module uses only those above it in this list.
//!
//! | module | job |
//! | --- | --- |
//! | [`clock`] | converts the recording's ticks to time |
//! | [`process`] | reads `/proc` |
//! | [`symbols`] | turns addresses into stacks and lock names |
//! | [`threads`] | follows what each thread holds, waits for and sleeps in |
//! | [`profile`] | adds up the waits and holds, and finds the bottlenecks |
//! | [`check`] | finds cycles in lock order, hangs and misuses |
//! | [`Reading`] | assembles the report |

pub mod check;
pub mod clock;
pub mod process;
pub mod profile;
mod report;
pub mod routing;
pub mod symbols;
pub mod threads;

pub use report::Reading;
