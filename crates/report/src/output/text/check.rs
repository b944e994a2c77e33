//! The findings as text.

use std::collections::HashMap;

use super::coverage::gaps_in_verdict;
use super::{Page, UNLIMITED, count, time};
use crate::model::frames::skip_wrappers;
use crate::model::*;

/// How many unused suppressions a brief report names, if there are too many to list.
const MAX_UNUSED: usize = 5;
/// How many calls inside Python's libraries are named before the user's line.
const MAX_LIBRARY_CALLS: usize = 3;

impl Page {
    pub(super) fn findings(&mut self, check: &Check) {
        let most = self.limits.findings;
        for severity in [Severity::Error, Severity::Warning] {
            let hangs = check.hangs.iter().take(most).filter(|it| it.severity == severity);
            hangs.for_each(|hang| self.hang(hang));
            let findings = check.findings.iter().take(most).filter(|it| it.severity == severity);
            findings.for_each(|finding| self.finding(finding));
        }
        check.misuses.iter().take(most).for_each(|misuse| self.misuse(misuse));
    }

    /// `blocked` is how many threads the report lists as such.
    pub(super) fn check(&mut self, check: &Check, blocked: usize) {
        let most = self.limits.findings;
        self.findings(check);
        let sizes = [check.hangs.len(), check.findings.len(), check.misuses.len()];
        let total = sizes.iter().sum();
        self.left_out(total, sizes.iter().map(|&size| size.min(most)).sum(), "finding");
        if total > 0 {
            self.line("");
        }
        let unused = &check.unused_suppressions;
        let shown = if unused.len() > most { MAX_UNUSED } else { most };
        for entry in unused.iter().take(shown) {
            self.line(format!("rlock: matched nothing: {entry}"));
        }
        self.left_out(unused.len(), shown, "unused suppression");
        self.gaps(check);

        let errors = count(check.errors() as u64, "error");
        let mut verdict = format!(
            "rlock: the check found {errors} and {}",
            count(check.warnings() as u64, "warning")
        );
        if check.suppressed > 0 {
            verdict += &format!(", and suppressed {}", count(check.suppressed, "finding"));
        }
        verdict += &gaps_in_verdict(check);
        // Otherwise a program that hung without a finding would seem to have passed.
        if blocked > 0 && total == 0 {
            verdict += &format!("; see the {} above", count(blocked as u64, "blocked thread"));
        }
        self.line(verdict);
    }

    fn title(&mut self, severity: Severity, title: &str, times: u64, others: &str) {
        let severity = if severity == Severity::Error { "error" } else { "warning" };
        let times = if times > 1 {
            format!(" ({times} times, with other {others})")
        } else {
            String::new()
        };
        self.line("");
        self.line(format!("{severity}: {title}{times}"));
    }

    fn misuse(&mut self, Misuse { kind, count, at, held }: &Misuse) {
        let (title, lead) = match kind {
            MisuseKind::FreeUnlock => {
                ("a lock was unlocked while it was free", "  a thread unlocked")
            }
            MisuseKind::WaitWithoutMutex => {
                ("a cond wait was made without its mutex", "  a thread did not hold")
            }
            MisuseKind::EndedHolding => ("a thread ended with a lock held", "  it took"),
            MisuseKind::UseDestroyed => {
                ("a mutex was used after it had been destroyed", "  a thread used")
            }
            MisuseKind::DestroyAwaited => {
                ("a cond was destroyed while threads waited on it", "  a thread destroyed")
            }
            MisuseKind::NestedRead => {
                ("a nested read will deadlock if a writer comes between", "    then asked for")
            }
        };
        self.title(Severity::Warning, title, *count, "locks");
        self.processes([at]);
        held.iter().for_each(|held| self.lock_use("  a thread took", held, false));
        self.lock_use(lead, at, false);
    }

    fn hang(&mut self, hang: &Hang) {
        let title = match hang.kind {
            HangKind::WaitCycle if hang.threads.len() == 1 => "a thread waits for itself".into(),
            HangKind::WaitCycle => format!("{} threads wait for each other", hang.threads.len()),
            HangKind::HolderEnded => "a thread waits for a lock whose holder has ended".into(),
            HangKind::LeftByFork => "a thread waits for a lock that was held during a fork".into(),
            HangKind::LongWait => "a thread was still waiting for a lock".into(),
            HangKind::Stalled => "a thread waits for a lock, and all others are blocked".into(),
        };
        self.title(hang.severity, &title, hang.count, "threads");
        self.processes(hang.threads.iter().flat_map(|it| &it.waits_for));
        // The cause of a chain of waits is at its end.
        let left_out = hang.threads.len().saturating_sub(self.limits.findings);
        let (first, rest) = hang.threads.split_at(self.limits.findings.min(hang.threads.len()) / 2);
        for (at, thread) in first.iter().chain(&rest[left_out..]).enumerate() {
            if at == first.len() && left_out > 0 {
                self.line(format!("  ... {} ...", count(left_out as u64, "more thread")));
            }
            let mut lead = match (thread.thread, thread.state) {
                (Some(id), _) => format!("  thread {id}"),
                (None, State::LeftByFork) => "  before the fork, a thread".into(),
                (None, _) => "  a thread that is not known".into(),
            };
            if let Some(held) = &thread.held {
                self.lock_use(&format!("{lead} took"), held, false);
                lead = "    and".into();
            }
            match (&thread.waits_for, thread.state) {
                (Some(wanted), _) => {
                    let time = time(thread.wait_ns.unwrap_or(0));
                    self.lock_use(&format!("{lead} has waited {time} for"), wanted, false);
                    if hang.kind == HangKind::WaitCycle && wanted.lock.kind == "cond" {
                        self.line("    and cannot return without the cond's mutex");
                    }
                }
                (None, State::Ended) => self.line(format!("{lead} has ended")),
                (None, State::Running) if hang.kind == HangKind::Stalled => {
                    self.line(format!("{lead} is blocked on a futex"));
                }
                (None, State::Running) => {
                    self.line(format!("{lead} is running, or in a call such as sleep or read"));
                }
                (None, _) => {}
            }
        }
        self.left_out(hang.threads.len(), self.limits.findings, "thread");
    }

    fn finding(&mut self, finding: &Finding) {
        let locks = count(finding.steps.len() as u64, "lock");
        let (title, verb) = match finding.kind {
            Problem::Deadlock => (format!("deadlock on {locks}"), "waits for"),
            Problem::OrderCycle => (format!("a cycle in the order of {locks}"), "then asked for"),
            Problem::Relock => ("a thread locked what it already held".into(), "then asked for"),
            Problem::DestroyHeld => ("a held lock was destroyed".into(), "a thread destroyed"),
            Problem::ForeignUnlock => {
                ("a lock was unlocked by another thread".into(), "another unlocked")
            }
        };
        self.title(finding.severity, &title, finding.count, "locks");
        self.processes(finding.steps.iter().map(|step| &step.then));
        match finding.threads {
            Some(MadeBy::Several) => self.line("  different threads made its steps"),
            Some(MadeBy::One) => {
                self.line(
                    "  one thread made every step: it can deadlock only if two run this code",
                );
            }
            None => {}
        }
        let groups = self.group_steps(&finding.steps);
        for &(Step { thread, held, then }, more) in groups.iter().take(self.limits.findings) {
            let who = thread.map_or("a thread".into(), |id| format!("thread {id}"));
            // Locks that were created at one place share a name, so add their addresses.
            let is_ambiguous = held.lock.name == then.lock.name;
            self.lock_use(&format!("  {who} took"), held, is_ambiguous);
            self.lock_use(&format!("    {verb}"), then, is_ambiguous);
            if more > 0 {
                self.line(format!(
                    "    and {} like this, with other locks",
                    count(more, "more step")
                ));
            }
        }
        self.left_out(groups.len(), self.limits.findings, "step");
    }

    /// Groups a long cycle's steps by their source lines, in a brief report. Returns each group's
    /// first step, and how many more it has.
    fn group_steps<'a>(&self, steps: &'a [Step]) -> Vec<(&'a Step, u64)> {
        let lines = |step: &Step| {
            [&step.held, &step.then]
                .map(|used| skip_wrappers(&used.stack).first().map(Frame::describe))
        };
        let folds = steps.len() > 3 && self.limits.findings < UNLIMITED;
        let (mut groups, mut places) = (Vec::new(), HashMap::new());
        for step in steps {
            let place = *places.entry(lines(step)).or_insert(groups.len());
            match groups.get_mut(place).filter(|_| folds) {
                Some((_, more)) => *more += 1,
                None => groups.push((step, 0)),
            }
        }
        groups
    }

    fn lock_use(&mut self, lead: &str, Use { lock, shared, stack, .. }: &Use, with_address: bool) {
        let mode = if *shared { ", to read" } else { "" };
        let at = if with_address { format!(" at {:#x}", lock.address) } else { String::new() };
        self.line(format!("{lead} {} ({}{at}{mode})", lock.name, lock.kind));
        // Name the skipped calls too, because the fault may be inside a Python library.
        let skipped = &stack[..stack.len() - skip_wrappers(stack).len()];
        let call = |frame: &Frame| {
            let module = frame.library.and(frame.module.as_ref())?;
            Some(format!("{module}.{}:{}", frame.function.as_ref()?, frame.line?))
        };
        let calls = Vec::from_iter(skipped.iter().filter_map(call).take(MAX_LIBRARY_CALLS));
        if !calls.is_empty() {
            self.line(format!("        (in {})", calls.join(", from ")));
        }
        for frame in skip_wrappers(stack).iter().take(self.limits.frames) {
            self.line(format!("        {}", frame.describe()));
        }
    }
}
