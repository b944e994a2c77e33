//! The things that threads compete for, and how the waiting for each is divided among the threads.

use std::collections::{BTreeMap, HashMap};

use rlock_report::model::frames::skip_wrappers;
use rlock_report::model::{Frame, OtherWaits, Profile, Stack, Waiting};

use super::saving::Waiter;
use crate::process::Task;
use crate::profile::ThreadWaits;
use crate::profile::usage::{Usage, gil};

/// A lock, a pool or a barrier.
pub(super) struct Contention<'a> {
    pub name: String,
    pub kind: &'a str,
    pub total: Waiting,
    pub held_share: Option<f64>,
    pub stacks: Vec<(&'a Stack, u64)>,
}

pub(super) fn all(profile: &Profile) -> Vec<Contention<'_>> {
    let mut all = Vec::from_iter(profile.locks.iter().map(|it| Contention {
        name: it.lock.name.clone(),
        kind: &it.lock.kind,
        total: it.total,
        // Exclusive holds say little of an rwlock that also has readers.
        held_share: it.holds.as_ref().filter(|_| it.shared_holds.is_none()).map(|it| it.held_share),
        stacks: it.waiters.iter().map(|it| (&it.stack, it.waited.wait_ns)).collect(),
    }));
    // A pool is one thing, whoever calls the function that waits for it.
    let mut others = BTreeMap::new();
    for it in profile.other_waits.iter().flatten().filter(|it| it.contended) {
        let object = it.name.clone().or_else(|| it.stack.first().map(Frame::describe));
        let other = others.entry((&it.kind, object)).or_insert_with(|| named_after(it));
        other.total += Waiting { waits: it.waits, wait_ns: it.wait_ns };
        other.stacks.push((&it.stack, it.wait_ns));
    }
    all.extend(others.into_values());
    // Under the preload library the GIL is recorded as a mutex and conds. It has its own entry.
    all.retain(|it| !it.name.contains(gil::VARIABLE));
    all
}

fn named_after(wait: &OtherWaits) -> Contention<'_> {
    let (kind, noun) = match &*wait.kind {
        "cond" | "semaphore" | "queue" => ("pool", "pool"),
        "retake" => ("retake", "cond's mutex"),
        kind => (kind, kind),
    };
    let place = skip_wrappers(&wait.stack).first().map(|it| format!(" in {}", it.describe()));
    let which = wait.name.as_ref().map(|name| format!(" at {name}")).or(place);
    let name = format!("the {noun}{}", which.unwrap_or_default());
    Contention { name, kind, total: Waiting::default(), held_share: None, stacks: Vec::new() }
}

/// All of one thread's waits.
struct Thread {
    waited: f64,
    first: f64,
    last: f64,
}

/// The threads' waits, indexed.
pub(super) struct Threads<'a> {
    by_stack: HashMap<&'a Stack, Vec<&'a ThreadWaits>>,
    by_task: HashMap<Task, Thread>,
    usage: &'a Usage,
}

/// One thread's part in one [`Contention`].
#[derive(Default)]
struct Part {
    waits: f64,
    waited: f64,
    /// Its waiting at those stacks, for whatever object.
    at_stacks: f64,
    /// Its largest waiting at one stack, and that stack's index.
    largest: (f64, usize),
}

impl<'a> Threads<'a> {
    pub fn new(all: &'a [ThreadWaits], usage: &'a Usage) -> Self {
        let (mut by_stack, mut by_task) = (HashMap::<_, Vec<_>>::new(), HashMap::new());
        for it in all {
            by_stack.entry(&it.stack).or_default().push(it);
            let (first, last) = (it.first_ns as f64, it.last_ns as f64);
            let thread = by_task.entry(it.task).or_insert(Thread { waited: 0.0, first, last });
            thread.waited += it.waiting.wait_ns as f64;
            (thread.first, thread.last) = (thread.first.min(first), thread.last.max(last));
        }
        Self { by_stack, by_task, usage }
    }

    /// Divides `waited` among the threads, in proportion to their waiting at the contention's stacks.
    pub fn waiters(&self, contention: &Contention<'_>, waited: f64) -> Vec<Waiter> {
        let mut parts = HashMap::<Task, Part>::new();
        for (index, (stack, wait_ns)) in contention.stacks.iter().enumerate() {
            let rows = self.by_stack.get(stack).map(Vec::as_slice).unwrap_or_default();
            let at_stack: f64 = rows.iter().map(|it| it.waiting.wait_ns as f64).sum();
            let share = *wait_ns as f64 / at_stack.max(1.0);
            for row in rows {
                let (part, ns) = (parts.entry(row.task).or_default(), row.waiting.wait_ns as f64);
                part.waits += share * row.waiting.waits as f64;
                part.waited += share * ns;
                part.at_stacks += ns;
                if share * ns > part.largest.0 {
                    part.largest = (share * ns, index);
                }
            }
        }
        parts.retain(|_, part| part.waited > 0.0);
        let scale = waited / parts.values().map(|part| part.waited).sum::<f64>();
        let waiter = |(task, part): (Task, Part)| {
            let (thread, waited) = (&self.by_task[&task], scale * part.waited);
            let in_waits = thread.waited + (waited - part.at_stacks.min(part.waited));
            let (length, span) = (thread.last - thread.first, thread.first..thread.last);
            let worked = self.less_idle(task, (length - in_waits).max(0.0), length);
            Waiter { group: part.largest.1, waits: part.waits, waited, worked, span }
        };
        parts.into_iter().map(waiter).collect()
    }

    /// Takes from `time`, a thread's time outside recorded waits in a span of `length`, the part in
    /// which it waited for a client.
    fn less_idle(&self, task: Task, time: f64, length: f64) -> f64 {
        let Some(thread) = self.usage.threads.get(&task) else { return time };
        let awake_ns = thread.counts.running_ns + thread.counts.queued_ns;
        let awake = length * awake_ns as f64 / self.usage.elapsed_ns.max(1) as f64;
        let sleeps = (thread.idle_samples + thread.other_samples).max(1);
        time - (time - awake).max(0.0) * thread.idle_samples as f64 / sleeps as f64
    }
}
