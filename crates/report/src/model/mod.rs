//! A report, as it is saved in JSON. `docs/reference/diagnostics.md` describes each field.
//!
//! A new field needs a default. Any other change needs a new [`VERSION`].

mod bottlenecks;
mod check;
pub mod frames;
mod gaps;
pub mod holders;
mod profile;
mod read;
mod threads;

use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub use bottlenecks::*;
pub use check::*;
pub use gaps::*;
pub use profile::*;
pub use read::{read, read_text};
pub use threads::*;

pub const FORMAT: &str = "rlock-report";
pub const VERSION: u64 = 1;

#[derive(Serialize, Deserialize)]
pub struct Report {
    pub format: String,
    pub version: u64,
    pub command: Vec<String>,
    pub end: End,
    pub elapsed_ns: u64,
    /// False if no process loaded the library.
    pub recorded: bool,
    /// Set if the process recorded nothing, so that the figures are estimates from samples.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sampled: Option<Sampled>,
    pub profile: Option<Profile>,
    pub check: Option<Check>,
    pub dropped: Dropped,
    /// The families of locks that some process left to libc, wholly or in part.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub left_to_libc: Vec<LeftToLibc>,
    /// Those of them that make the report incomplete: mutexes and rwlocks.
    #[serde(default)]
    pub unseen: Vec<String>,
    /// The program holds a `librlock.a` whose locks this release cannot record.
    #[serde(default)]
    pub another_release: bool,
    /// `None` if no Python interpreter ran. Otherwise, whether the locks of Python code were
    /// recorded.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub python: Option<bool>,
    /// Empty if the program exited.
    #[serde(default)]
    pub blocked: Vec<Blocked>,
    /// The files whose frames and locks lack names that they would otherwise have.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub lost_names: Vec<LostNames>,
    /// Not part of the JSON: `--trace` writes it to a file of its own.
    #[serde(skip)]
    pub timeline: Option<Timeline>,
}

#[derive(Serialize, Deserialize)]
pub struct Sampled {
    pub samples: u64,
    /// Why the process could not record, as in "does not run on rlock".
    pub reason: String,
}

#[derive(Serialize, Deserialize)]
pub struct LeftToLibc {
    pub family: String,
    pub reason: String,
}

#[derive(Serialize, Deserialize)]
pub struct LostNames {
    pub module: String,
    pub cause: Loss,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Loss {
    Missing,
    Replaced,
    Unreadable,
    /// Several modules were at one address in turn.
    Unloaded,
    /// The file that `dwz` made is missing.
    NoSupplement,
    /// A debuginfod server was silent.
    NoAnswer,
    /// A cause that a later release knows.
    #[serde(other)]
    Other,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum End {
    Status(i32),
    Signal(i32),
    /// The program was still running when last seen, with this process id.
    Running(u32),
}

/// What the recording had no room for.
#[derive(Serialize, Deserialize)]
pub struct Dropped {
    pub waits: u64,
    pub wait_ns: u64,
    #[serde(default)]
    pub other_waits: u64,
    pub stacks: u64,
    pub orders: u64,
    pub acquires: u64,
}

/// Innermost first.
pub type Stack = Vec<Frame>;

#[derive(Clone, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Frame {
    pub function: Option<String>,
    pub file: Option<String>,
    pub line: Option<u32>,
    pub module: Option<String>,
    pub offset: u64,
    /// Only in a frame of Python: whether it is in the standard library or an installed package.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub library: Option<bool>,
    /// The function's mangled name. It is not saved: suppressions need it, as `function` is cut.
    #[serde(skip)]
    pub symbol: Option<Arc<str>>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Lock {
    pub name: String,
    pub named_by: NamedBy,
    pub kind: String,
    pub address: u64,
    pub first_used: Stack,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum NamedBy {
    User,
    Symbol,
    Offset,
    FirstUse,
    Address,
}
