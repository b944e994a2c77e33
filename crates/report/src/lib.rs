//! A report of rlock's diagnostics: its [`model`], and its [`output`] as text and files.
//!
//! `rlock-analyze` builds a report from a recording, and [`model::read`] loads a saved one.

mod escape;
pub mod model;
pub mod output;

pub use escape::escape;
