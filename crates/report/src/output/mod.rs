//! Writes a report as text, a flame graph, a pprof profile or a trace.

mod file;
pub mod flame;
pub mod pprof;
pub mod text;
pub mod trace;

pub use file::{Output, Readers};
