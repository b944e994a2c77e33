//! Turns a recording into a report, and a report into text and files.
//!
//! [`build`] reads what `rlock-record` wrote. All else starts from a [`model::Report`], which may
//! as well come from a file or from another recorder.

pub mod build;
mod escape;
pub mod flame;
mod holders;
pub mod model;
pub mod output;
mod places;
pub mod pprof;
mod read;
mod suppress;
pub mod text;
pub mod trace;

pub use escape::escape;
pub use read::read;
pub use suppress::Suppressions;
