//! Follows the hangs of a running program, and says when to end it.
//!
//! The wait graph shows what *looks* like a hang, such as a cycle of waits. But any thread may
//! unlock a default mutex, so the program is ended only once `stall` finds that none ever will.

use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};
use rlock_report::model::Check;

use super::Checker;
use super::findings::Findings;
use super::stall::{Look, Outlook, Sightings};
use super::wait_graph::{Cause, Hang, WaitGraph};
use crate::clock::{Span, cpu_time};
use crate::process::{self, Task};
use crate::symbols::Names;
use crate::threads::{Monitor, ThreadSnapshot, Wait};

/// A lock counts as left held by `fork` only after this many looks in a row, because any lock has
/// no known holder for a moment when it changes hands.
const LOOKS_UNTIL_LEFT_BY_FORK: u32 = 3;
/// A hang that may still end is announced once it is this old.
const ANNOUNCED_AFTER: Duration = Duration::from_secs(3);
/// The pause after a look is this many times its CPU time, up to `MAX_PAUSE`.
const PAUSE_PER_COST: u32 = 20;
const MAX_PAUSE: Duration = Duration::from_secs(1);

/// One wait of one thread: the thread's key, and when the wait began.
type WaitId = (u64, u64);

/// Some hangs, and the threads that they refer to.
#[derive(Default)]
pub(super) struct Scene {
    pub threads: Vec<ThreadSnapshot>,
    pub hangs: Vec<Hang>,
}

#[derive(Default)]
pub(super) struct Hangs {
    /// The hangs for which the program is being ended.
    pub certain: Option<Scene>,
    timeout: Option<Duration>,
    next_look: Option<Instant>,
    sightings: Sightings,
    /// The waits for a lock that seems left held by `fork`, and for how many looks.
    left_by_fork: HashMap<WaitId, u32>,
    /// The first waits of the hangs that are suppressed, and of those that have been announced.
    suppressed: HashSet<WaitId>,
    announced: HashSet<WaitId>,
    /// The hangs that are due to be announced.
    suspected: Scene,
}

fn wait_id(thread: &ThreadSnapshot) -> WaitId {
    (thread.key, thread.wait.as_ref().map_or(0, |wait| wait.since))
}

/// How long all of a hang's threads have waited.
fn age(threads: &[ThreadSnapshot], hang: &Hang, span: Span) -> Duration {
    let waits = hang.members.iter().filter_map(|member| threads[member.thread].wait.as_ref());
    Duration::from_nanos(span.ns(waits.map(|wait| wait.ticks).min().unwrap_or(0)))
}

impl Hangs {
    pub fn is_left_by_fork(&self, thread: &ThreadSnapshot) -> bool {
        self.left_by_fork.get(&wait_id(thread)).is_some_and(|&it| it >= LOOKS_UNTIL_LEFT_BY_FORK)
    }
}

impl Checker {
    /// Also ends a hang that is an error and has lasted this long, though another thread could
    /// still unlock.
    pub fn set_hang_timeout(&mut self, timeout: Duration) {
        self.hangs.timeout = Some(timeout);
    }

    /// The process and thread ids of the threads in hangs that can never end, as of the last poll.
    /// They are returned only once, and the caller should then end the program.
    pub fn hung_threads(
        &mut self,
        monitor: &Monitor,
        span: Span,
        names: &mut Names,
    ) -> Vec<(u32, u32)> {
        let is_due = self.hangs.next_look.is_none_or(|time| time <= Instant::now());
        let is_wanted = is_due && self.hangs.certain.is_none();
        let Some(threads) = is_wanted.then(|| monitor.if_any_waits_long()).flatten() else {
            return Vec::new();
        };
        let start = cpu_time();
        let (certain, suspected) = self.look(&threads, span, names);
        let pause = cpu_time().saturating_sub(start) * PAUSE_PER_COST;
        self.hangs.next_look = Some(Instant::now() + pause.min(MAX_PAUSE));

        if certain.is_empty() {
            self.hangs.suspected = Scene { threads, hangs: suspected };
            return Vec::new();
        }
        let members = certain.iter().flat_map(|hang| &hang.members);
        let tasks = members.filter_map(|member| threads[member.thread].task);
        let hung = tasks.map(|task| (task.process, task.thread)).collect();
        self.hangs.certain = Some(Scene { threads, hangs: certain });
        hung
    }

    /// The errors that have lasted for a while, but that another thread could still end. Each is
    /// returned once. Call it after [`Self::hung_threads`].
    pub fn suspected_hangs(&mut self, span: Span, names: &mut Names) -> Option<Check> {
        let Scene { threads, hangs } = std::mem::take(&mut self.hangs.suspected);
        let mut findings = Findings::new(names, &self.suppressions);
        let shown = hangs.iter().filter(|hang| findings.add_hang(&threads, hang, span)).count();
        (shown > 0).then(|| {
            let mut check = Check::default();
            findings.shown.move_to(&mut check);
            check
        })
    }

    /// Returns the hangs for which to end the program, and those to announce.
    fn look(
        &mut self,
        threads: &[ThreadSnapshot],
        span: Span,
        names: &mut Names,
    ) -> (Vec<Hang>, Vec<Hang>) {
        let graph = WaitGraph::new(threads);
        self.count_inherited(threads, &graph);
        let errors = graph.errors(|thread, _| self.hangs.is_left_by_fork(thread));
        let long_waits = graph.long_waits(&errors);
        let mut look = Look::new(self.file, threads, std::mem::take(&mut self.hangs.sightings));
        let (mut certain, mut suspected) = (Vec::new(), Vec::new());
        for mut hang in errors.into_iter().chain(long_waits) {
            let id = wait_id(&threads[hang.members[0].thread]);
            // An error explains the stall of its process, so other waits there stay warnings.
            let has_error = certain.first().is_some_and(|it: &Hang| it.cause != Cause::Stalled);
            if (has_error && !hang.is_error()) || self.hangs.suppressed.contains(&id) {
                continue;
            }
            let (outlook, age) = (look.outlook(&hang), age(threads, &hang, span));
            let is_overdue = hang.is_error() && self.hangs.timeout.is_some_and(|it| age >= it);
            if outlook == Outlook::Never || is_overdue {
                if !hang.is_error() {
                    hang.cause = Cause::Stalled;
                }
                if self.suppressions.is_empty()
                    || Findings::new(names, &self.suppressions).add_hang(threads, &hang, span)
                {
                    certain.push(hang);
                } else {
                    self.hangs.suppressed.insert(id);
                }
            } else if (hang.is_error() && outlook == Outlook::MayEnd && age >= ANNOUNCED_AFTER)
                && self.hangs.announced.insert(id)
            {
                suspected.push(hang);
            }
        }
        self.hangs.sightings = look.sightings;
        (certain, suspected)
    }

    /// Updates the count of each wait. That of a wait which is gone stays, for the final report.
    fn count_inherited(&mut self, threads: &[ThreadSnapshot], graph: &WaitGraph) {
        for (at, thread) in threads.iter().enumerate() {
            let wait = thread.wait.as_ref().filter(|_| graph.has_no_holder(at));
            if !wait.is_some_and(|wait| self.is_inherited(thread, wait)) {
                self.hangs.left_by_fork.remove(&wait_id(thread));
            } else if thread.task.is_some_and(Task::is_asleep) {
                // A process that is stopped may have been handing the lock over.
                let looks = self.hangs.left_by_fork.entry(wait_id(thread)).or_default();
                *looks = looks.saturating_add(1);
            }
        }
    }

    /// For a lock with no known holder: whether it was held at a `fork`, by a thread that the child
    /// does not have.
    fn is_inherited(&self, thread: &ThreadSnapshot, wait: &Wait) -> bool {
        // If the recording dropped any acquire, the holder may simply be unrecorded.
        let is_unknown = wait.holder_site == 0 || self.file.dropped.acquires.get() > 0;
        let Some(task) = thread.task.filter(|_| !is_unknown) else { return false };
        let forkers = self.reader.history().forkers(wait.image, thread.process).to_vec();
        if forkers.is_empty() {
            return false;
        }
        let tasks = process::threads(task.process);
        // The thread that called `fork` lives on as the child's main thread, and may still unlock.
        let may_be_forkers = wait.holder_thread == 0 || forkers.contains(&wait.holder_thread);
        let may_release = tasks.iter().any(|task| task.own_id() == wait.holder_thread)
            || (may_be_forkers && thread.thread != thread.process);
        tasks.len() <= 1 || !may_release
    }
}
