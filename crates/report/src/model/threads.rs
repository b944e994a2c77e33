//! What single threads were doing: those that are blocked, and the timeline.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Lock, Stack};

#[derive(Serialize, Deserialize)]
pub struct Blocked {
    pub process: u32,
    pub thread: u32,
    pub thread_name: Option<String>,
    /// A lock's kind, or that of another wait.
    pub kind: String,
    pub lock: Option<Lock>,
    pub wait_ns: u64,
    /// Whether the wait began before the recording, and so is longer than `wait_ns`.
    pub before_recording: bool,
    /// Whether it has no time-out, and has lasted long enough for `waits_for` to be sure.
    #[serde(skip)]
    pub may_hang: bool,
    /// Whether it is one of a cycle of threads that wait for each other.
    #[serde(default)]
    pub deadlocked: bool,
    pub stack: Stack,
    /// The lock's holders, the thread being joined, or the one that runs the `once`.
    pub waits_for: Vec<Blocker>,
}

#[derive(Serialize, Deserialize)]
pub struct Blocker {
    pub thread: Option<u32>,
    pub thread_name: Option<String>,
    pub locked_at: Stack,
    /// Whether its hold began before the recording did.
    pub before_recording: bool,
    /// What it is doing, if it was read from outside.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub activity: Option<Activity>,
}

#[derive(PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Activity {
    pub doing: Doing,
    /// Where it is asleep. The stack of a running thread is not read.
    pub stack: Stack,
}

/// What a lock's holder was doing in a sample.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Doing {
    /// Or waiting for a CPU.
    Running,
    Asleep,
    Ended,
    InAnotherProcess,
}

#[derive(Default)]
pub struct Timeline {
    pub intervals: Vec<Interval>,
    /// By process and thread.
    pub thread_names: BTreeMap<(u32, u32), String>,
    /// Whether earlier intervals were overwritten for lack of room.
    pub is_truncated: bool,
}

/// One wait or hold.
pub struct Interval {
    pub process: u32,
    pub thread: u32,
    pub is_hold: bool,
    /// From the start of the report.
    pub start_ns: u64,
    pub length_ns: u64,
    pub title: Arc<str>,
    /// Where the thread waited or locked.
    pub place: Arc<str>,
}
