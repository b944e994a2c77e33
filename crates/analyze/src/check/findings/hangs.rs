//! Turns the hangs in a wait graph into findings.

use rlock_record::format::Kind;
use rlock_report::model::*;

use super::{Findings, Item};
use crate::check::order::Acceptance;
use crate::check::wait_graph::{self, Cause, Member};
use crate::clock::Span;
use crate::threads::{Awaited, ThreadSnapshot, Wait};

impl Findings<'_> {
    /// Adds a hang. Returns whether it is an error that is not suppressed.
    pub fn add_hang(
        &mut self,
        threads: &[ThreadSnapshot],
        hang: &wait_graph::Hang,
        span: Span,
    ) -> bool {
        let waits = hang.members.iter().filter_map(|member| threads[member.thread].wait.as_ref());
        let is_on_locks = waits.clone().all(|wait| wait.awaited == Awaited::Lock);
        let Some(first) = waits.clone().next() else { return false };
        let members = hang.members.iter().map(|&member| self.member(threads, member, first, span));
        let mut named = Vec::from_iter(members);
        if matches!(hang.cause, Cause::Cycle) {
            let holds = hang.members.iter().map(|it| Some(&threads[it.thread].held[it.hold?]));
            let locks = holds.map(|held| held.map(|held| (held.address, held.what.serial)));
            self.deadlocked.extend(locks.collect::<Option<_>>());
        }
        let kind = match hang.cause {
            Cause::Cycle if is_on_locks => {
                let kind = if named.len() == 1 { Problem::Relock } else { Problem::Deadlock };
                let steps = named.into_iter().filter_map(|it| {
                    Some(Step { thread: it.thread, held: it.held?, then: it.waits_for? })
                });
                let item = Item::Finding(Finding::new(kind, steps.collect()));
                return self.add_error(item, kind == Problem::Relock);
            }
            Cause::Cycle => HangKind::WaitCycle,
            Cause::HolderEnded => HangKind::HolderEnded,
            Cause::LeftByFork => HangKind::LeftByFork,
            Cause::LongWait => HangKind::LongWait,
            Cause::Stalled => HangKind::Stalled,
        };
        let last = hang.members.last().map(|member| &threads[member.thread]);
        if kind != HangKind::WaitCycle && !hang.is_cut {
            named.extend(last.and_then(|last| self.unlisted_holder(last, hang)));
        }
        let severity = if kind == HangKind::LongWait { Severity::Warning } else { Severity::Error };
        let item = Item::Hang(Hang { kind, severity, count: 1, threads: named });
        if severity == Severity::Warning {
            self.add(item);
            return false;
        }
        self.add_error(item, kind != HangKind::WaitCycle)
    }

    /// Adds an error, and returns whether it is shown. It can be suppressed only if the lock may be
    /// used as a semaphore. A cycle of several threads never can.
    fn add_error(&mut self, item: Item, may_be_semaphore: bool) -> bool {
        if may_be_semaphore && self.suppressions.acceptance(&item.subject()) == Acceptance::Ignored
        {
            self.suppressed.add(item);
            return false;
        }
        let description = rlock_report::escape(item.subject().description());
        self.entries.insert(format!("# No entry is written for a hang: {description}"));
        self.shown.add(item);
        true
    }

    fn member(
        &mut self,
        threads: &[ThreadSnapshot],
        member: Member,
        first: &Wait,
        span: Span,
    ) -> HungThread {
        let snapshot = &threads[member.thread];
        let image = self.names.image_of_thread(snapshot.key, first.image);
        let held = member.hold.map(|hold| &snapshot.held[hold]).map(|held| {
            let stack = self.names.locations_at(image, &held.frames);
            self.named_at(image, held.address, held.what, &stack)
        });
        let state = match (snapshot.ended_during(first), &snapshot.wait) {
            (true, _) => State::Ended,
            (false, Some(_)) => State::Waiting,
            (false, None) => State::Running,
        };
        let wait = snapshot.wait.as_ref().filter(|_| state == State::Waiting);
        HungThread {
            process: Some(snapshot.process),
            thread: Some(snapshot.thread),
            state,
            held,
            waits_for: wait.map(|wait| self.wanted(wait)),
            wait_ns: wait.map(|wait| span.ns(wait.ticks)),
        }
    }

    /// Describes the thread that `last` waits for, when the recording has no slot for that thread.
    fn unlisted_holder(
        &mut self,
        last: &ThreadSnapshot,
        hang: &wait_graph::Hang,
    ) -> Option<HungThread> {
        let mut earlier = hang.members.iter().rev().map(|member| member.thread);
        let is_cycle = earlier.next().is_some_and(|last| earlier.any(|other| other == last));
        let wait = last.wait.as_ref().filter(|_| !is_cycle)?;
        let (process, waits_for, wait_ns) = (Some(last.process), None, None);
        let blank = HungThread {
            process,
            thread: None,
            state: State::Running,
            held: None,
            waits_for,
            wait_ns,
        };
        match wait.awaited {
            Awaited::Signal | Awaited::SignalAndLock(..) => None,
            Awaited::Thread(thread) => Some(HungThread { thread: Some(thread), ..blank }),
            Awaited::Lock if wait.wanted.what.kind == Kind::CondDestroy => None,
            Awaited::Lock => {
                let stack = self.names.locations(wait.holder_site);
                let held = self.named_at(wait.image, wait.wanted.address, wait.wanted.what, &stack);
                let is_left = matches!(hang.cause, Cause::LeftByFork);
                let state = if is_left { State::LeftByFork } else { State::Unknown };
                Some(HungThread {
                    process: None,
                    state,
                    held: Some(Use { shared: false, ..held }),
                    ..blank
                })
            }
        }
    }

    fn wanted(&mut self, wait: &Wait) -> Use {
        let mut wanted = self.named(wait.wanted);
        if let (Kind::Join, Awaited::Thread(thread)) = (wait.wanted.what.kind, wait.awaited) {
            wanted.lock.name = format!("thread {thread}");
        }
        wanted
    }
}
