//! What limits the program, and the most that removing it could gain.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Bottleneck {
    pub name: String,
    /// A lock's kind, `pool`, `barrier`, `once`, `retake`, `gil` or `cpu`.
    pub kind: String,
    /// The most by which the program's rate could be multiplied if this wait cost nothing.
    pub gain_limit: f64,
    /// The mean number of threads that wait for it. `None` if that was not measured.
    pub waiting_threads: Option<f64>,
    /// The share of the time for which a lock is held, if that was measured.
    pub held_share: Option<f64>,
}

impl Bottleneck {
    pub const CPU: &str = "cpu";
    pub const GIL: &str = "gil";
    /// The highest `gain_limit`. It means that the run shows no bound.
    pub const UNBOUNDED: f64 = 1000.0;
    /// A wait with a lower `gain_limit` is not called a limit.
    const SIGNIFICANT: f64 = 1.1;

    /// The CPUs are listed only if they are a limit, even where no thread queues for one.
    pub fn is_a_limit(&self) -> bool {
        self.kind == Self::CPU || self.gain_limit >= Self::SIGNIFICANT
    }
}

/// Both are numbers of CPUs.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Cpus {
    /// By the threads' affinity and the cgroup's quota.
    pub allowed: f64,
    /// The mean over time.
    pub used: f64,
}
