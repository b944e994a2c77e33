//! The profile: which threads waited, and which holders made them wait.

use serde::{Deserialize, Serialize};

use super::{Bottleneck, Cpus, Doing, Lock, NamedBy, Stack};

#[derive(Default, Serialize, Deserialize)]
#[serde(from = "flat::Profile")]
pub struct Profile {
    /// Worst first. `None` in a report from before these were worked out.
    pub bottlenecks: Option<Vec<Bottleneck>>,
    /// `None` if the program ended before the first sample.
    pub cpus: Option<Cpus>,
    #[serde(flatten)]
    pub total: Waiting,
    /// The number of contended locks, including those beyond the end of `locks`.
    pub lock_count: u64,
    pub locks: Vec<Contended>,
    /// `None` in a report from before these were recorded.
    pub other_waits: Option<Vec<OtherWaits>>,
    pub asleep: Option<Asleep>,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Waiting {
    pub waits: u64,
    pub wait_ns: u64,
}

impl Waiting {
    pub fn less(self, other: Self) -> Self {
        let waits = self.waits.saturating_sub(other.waits);
        Self { waits, wait_ns: self.wait_ns.saturating_sub(other.wait_ns) }
    }
}

impl std::ops::AddAssign for Waiting {
    fn add_assign(&mut self, other: Self) {
        self.waits = self.waits.saturating_add(other.waits);
        self.wait_ns = self.wait_ns.saturating_add(other.wait_ns);
    }
}

/// A lock that threads waited for, or several with one name.
#[derive(Serialize, Deserialize)]
#[serde(from = "flat::Contended")]
pub struct Contended {
    #[serde(flatten)]
    pub lock: Lock,
    pub instances: u64,
    #[serde(flatten)]
    pub total: Waiting,
    pub longest_wait_ns: u64,
    pub unfinished_waits: u64,
    pub holds: Option<Holds>,
    pub shared_holds: Option<Holds>,
    pub holders: Vec<Holder>,
    pub waiters: Vec<Waiter>,
}

impl Contended {
    /// The waiting that no holder was charged with.
    pub fn uncharged(&self) -> Waiting {
        self.holders.iter().fold(self.total, |rest, holder| rest.less(holder.caused))
    }

    /// Whether its waits are so long that the program may use this mutex to park idle threads.
    pub fn may_be_idle(&self) -> bool {
        const PARKED_NS: u64 = 250_000_000;
        self.lock.kind == "mutex" && self.total.wait_ns / self.total.waits.max(1) >= PARKED_NS
    }
}

/// Estimates, from the holds that were timed.
#[derive(Serialize, Deserialize)]
pub struct Holds {
    pub holds: u64,
    pub median_ns: u64,
    pub p99_ns: u64,
    pub longest_ns: u64,
    /// The mean number of holders, of the busiest instance. For exclusive holds it is at most 1.
    pub held_share: f64,
}

#[derive(Serialize, Deserialize)]
#[serde(from = "flat::Holder")]
pub struct Holder {
    #[serde(flatten)]
    pub caused: Waiting,
    pub locked_at: Stack,
    pub unlocked_at: Stack,
    /// Only in a sampled report, where `locked_at` is the stack at which the holder slept.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub seen: Option<SeenHolder>,
}

#[derive(Serialize, Deserialize)]
pub struct SeenHolder {
    pub thread_name: Option<String>,
    pub doing: Doing,
}

#[derive(Serialize, Deserialize)]
#[serde(from = "flat::Waiter")]
pub struct Waiter {
    #[serde(flatten)]
    pub waited: Waiting,
    pub stack: Stack,
}

/// The waits at one stack for anything but a lock: a cond, a semaphore, a join and so on.
#[derive(Serialize, Deserialize)]
pub struct OtherWaits {
    pub kind: String,
    /// The static variable, if every wait was for one.
    pub name: Option<String>,
    pub waits: u64,
    pub wait_ns: u64,
    pub longest_wait_ns: u64,
    pub unfinished_waits: u64,
    /// Whether threads hold each other up here, rather than wait for work.
    pub contended: bool,
    pub stack: Stack,
    /// The waiting that each stack ended. The rest timed out, or is unfinished.
    pub wakers: Vec<Waiter>,
}

/// The threads' time asleep, from samples.
#[derive(Serialize, Deserialize)]
pub struct Asleep {
    /// How long the sampling went on.
    pub sampled_ns: u64,
    pub asleep_ns: u64,
    pub recorded_ns: u64,
    pub rest: Vec<Unrecorded>,
}

#[derive(Serialize, Deserialize)]
pub struct Unrecorded {
    pub cause: String,
    pub asleep_ns: u64,
    pub stack: Stack,
}

/// Flat copies of the structs above, for deserialising. With `flatten`, serde would keep every
/// unknown field in memory.
mod flat {
    use super::*;

    #[derive(Deserialize)]
    pub struct Profile {
        bottlenecks: Option<Vec<Bottleneck>>,
        cpus: Option<Cpus>,
        waits: u64,
        wait_ns: u64,
        lock_count: u64,
        locks: Vec<super::Contended>,
        other_waits: Option<Vec<OtherWaits>>,
        asleep: Option<Asleep>,
    }

    impl From<Profile> for super::Profile {
        fn from(flat: Profile) -> Self {
            let Profile { bottlenecks, cpus, lock_count, locks, other_waits, asleep, .. } = flat;
            let total = Waiting { waits: flat.waits, wait_ns: flat.wait_ns };
            Self { bottlenecks, cpus, total, lock_count, locks, other_waits, asleep }
        }
    }

    #[derive(Deserialize)]
    pub struct Contended {
        name: String,
        named_by: NamedBy,
        kind: String,
        address: u64,
        first_used: Stack,
        instances: u64,
        waits: u64,
        wait_ns: u64,
        longest_wait_ns: u64,
        unfinished_waits: u64,
        holds: Option<Holds>,
        shared_holds: Option<Holds>,
        holders: Vec<super::Holder>,
        waiters: Vec<super::Waiter>,
    }

    impl From<Contended> for super::Contended {
        fn from(flat: Contended) -> Self {
            let Contended { name, named_by, kind, address, first_used, waits, wait_ns, .. } = flat;
            Self {
                lock: Lock { name, named_by, kind, address, first_used },
                instances: flat.instances,
                total: Waiting { waits, wait_ns },
                longest_wait_ns: flat.longest_wait_ns,
                unfinished_waits: flat.unfinished_waits,
                holds: flat.holds,
                shared_holds: flat.shared_holds,
                holders: flat.holders,
                waiters: flat.waiters,
            }
        }
    }

    #[derive(Deserialize)]
    pub struct Holder {
        waits: u64,
        wait_ns: u64,
        locked_at: Stack,
        unlocked_at: Stack,
        seen: Option<SeenHolder>,
    }

    impl From<Holder> for super::Holder {
        fn from(Holder { waits, wait_ns, locked_at, unlocked_at, seen }: Holder) -> Self {
            Self { caused: Waiting { waits, wait_ns }, locked_at, unlocked_at, seen }
        }
    }

    #[derive(Deserialize)]
    pub struct Waiter {
        waits: u64,
        wait_ns: u64,
        stack: Stack,
    }

    impl From<Waiter> for super::Waiter {
        fn from(Waiter { waits, wait_ns, stack }: Waiter) -> Self {
            Self { waited: Waiting { waits, wait_ns }, stack }
        }
    }
}
