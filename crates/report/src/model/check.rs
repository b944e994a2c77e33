//! What the checker found.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::{Gap, Lock, Stack};

#[derive(Default, Serialize, Deserialize)]
pub struct Check {
    pub findings: Vec<Finding>,
    /// Whether every gap is accepted. Like `limits`, it follows from `gaps`, which the reports of
    /// earlier releases lack.
    complete: bool,
    #[serde(default)]
    gaps: Vec<Gap>,
    #[serde(default)]
    pub hangs: Vec<Hang>,
    #[serde(default)]
    pub misuses: Vec<Misuse>,
    /// The reasons of the gaps that are not accepted.
    #[serde(default)]
    limits: Vec<String>,
    #[serde(default)]
    pub suppressed: u64,
    #[serde(default)]
    pub unused_suppressions: Vec<String>,
}

impl Check {
    /// A check with no findings yet. Whether each gap is accepted has been decided.
    pub fn with_gaps(gaps: impl IntoIterator<Item = Gap>) -> Self {
        let gaps = Vec::from_iter(BTreeSet::from_iter(gaps));
        let open = gaps.iter().filter(|gap| !gap.accepted);
        let limits = Vec::from_iter(open.map(|gap| gap.reason.clone()));
        Self { complete: limits.is_empty(), gaps, limits, ..Self::default() }
    }

    pub fn gaps(&self) -> &[Gap] {
        &self.gaps
    }

    /// Why it is incomplete.
    pub fn limits(&self) -> &[String] {
        &self.limits
    }

    /// Whether everything was checked, or else accepted as unchecked.
    pub fn is_complete(&self) -> bool {
        self.complete
    }

    pub fn errors(&self) -> usize {
        let findings = self.findings.iter().map(|finding| finding.severity);
        let all = findings.chain(self.hangs.iter().map(|hang| hang.severity));
        all.filter(|&severity| severity == Severity::Error).count()
    }

    pub fn warnings(&self) -> usize {
        self.findings.len() + self.hangs.len() + self.misuses.len() - self.errors()
    }

    /// An error fails, and so does an incomplete check. If `is_strict`, so does a warning.
    pub fn fails(&self, is_strict: bool) -> bool {
        self.errors() > 0 || !self.is_complete() || (is_strict && self.warnings() > 0)
    }
}

#[derive(Serialize, Deserialize)]
pub struct Finding {
    pub kind: Problem,
    pub severity: Severity,
    /// How many sets of locks had this finding.
    pub count: u64,
    pub steps: Vec<Step>,
    /// For a cycle in lock order: whether one thread or several made its steps.
    #[serde(default)]
    pub threads: Option<MadeBy>,
}

impl Finding {
    pub fn new(kind: Problem, steps: Vec<Step>) -> Self {
        let severity =
            if kind == Problem::ForeignUnlock { Severity::Warning } else { Severity::Error };
        Self { kind, severity, count: 1, steps, threads: None }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum MadeBy {
    One,
    Several,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Problem {
    Deadlock,
    Relock,
    OrderCycle,
    DestroyHeld,
    ForeignUnlock,
}

impl Problem {
    pub fn name(self) -> &'static str {
        match self {
            Self::Deadlock => "deadlock",
            Self::Relock => "relock",
            Self::OrderCycle => "order_cycle",
            Self::DestroyHeld => "destroy_held",
            Self::ForeignUnlock => "foreign_unlock",
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Severity {
    Error,
    Warning,
}

/// One step of a finding: while a thread `held` one lock, it `then` made another call.
#[derive(Serialize, Deserialize)]
pub struct Step {
    /// Set if a thread is stuck at this step.
    pub thread: Option<u32>,
    pub held: Use,
    pub then: Use,
}

/// A call on a lock.
#[derive(Serialize, Deserialize)]
pub struct Use {
    pub lock: Lock,
    pub shared: bool,
    pub stack: Stack,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub process: Option<Process>,
}

/// The process in which a program started.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Process {
    pub id: u32,
    /// Whether it forked, so that a call may have been a descendant's.
    pub forked: bool,
    pub command: Vec<String>,
}

/// A warning about one call.
#[derive(Serialize, Deserialize)]
pub struct Misuse {
    pub kind: MisuseKind,
    pub count: u64,
    pub at: Use,
    /// The earlier hold, for a nested read.
    pub held: Option<Use>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum MisuseKind {
    FreeUnlock,
    WaitWithoutMutex,
    EndedHolding,
    NestedRead,
    UseDestroyed,
    DestroyAwaited,
}

impl MisuseKind {
    pub fn name(self) -> &'static str {
        match self {
            Self::FreeUnlock => "free_unlock",
            Self::WaitWithoutMutex => "wait_without_mutex",
            Self::EndedHolding => "ended_holding",
            Self::NestedRead => "nested_read",
            Self::UseDestroyed => "use_destroyed",
            Self::DestroyAwaited => "destroy_awaited",
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct Hang {
    pub kind: HangKind,
    pub severity: Severity,
    pub count: u64,
    /// Each thread waits for the next.
    pub threads: Vec<HungThread>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum HangKind {
    WaitCycle,
    HolderEnded,
    LeftByFork,
    LongWait,
    Stalled,
}

impl HangKind {
    pub fn name(self) -> &'static str {
        match self {
            Self::WaitCycle => "wait_cycle",
            Self::HolderEnded => "holder_ended",
            Self::LeftByFork => "left_by_fork",
            Self::LongWait => "long_wait",
            Self::Stalled => "stalled",
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct HungThread {
    pub process: Option<u32>,
    pub thread: Option<u32>,
    pub state: State,
    /// The lock that the thread before it waits for.
    pub held: Option<Use>,
    pub waits_for: Option<Use>,
    pub wait_ns: Option<u64>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    Waiting,
    /// Running, or in a wait that is not recorded, such as a `read`.
    Running,
    Ended,
    LeftByFork,
    Unknown,
}
