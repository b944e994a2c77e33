//! What a report does not cover, and what it could not name.

use std::collections::{BTreeMap, BTreeSet};

use super::{Page, count, share, time};
use crate::model::frames::{file_name, is_in_libc, skip_libraries, skip_wrappers};
use crate::model::*;

/// How many files are named in one line.
const MAX_FILES: usize = 4;
/// How many gaps' reasons are repeated in the check's last line.
const MAX_REASONS: usize = 2;

fn cause(name: &str) -> &str {
    match name {
        "futex" => "futexes that rlock does not see",
        "earlier" => "waits that began before the recording",
        "input" => "waiting for input (poll, read, accept)",
        "output" => "waiting to write",
        "disk" => "waiting for the disk",
        "timer" => "sleeping on a timer",
        "child" => "waiting for a child process",
        "signal" => "waiting for a signal",
        "other" => "other system calls and page faults",
        "unknown" => "unknown: the kernel tells only those who may attach a debugger",
        newer => newer,
    }
}

fn explain(loss: Loss) -> &'static str {
    match loss {
        Loss::Missing => "the file was deleted, or is outside the folders that rlock can see",
        Loss::Replaced => "the file at that path is not the one that the program loaded",
        Loss::Unreadable => "rlock may not read the file",
        Loss::Unloaded => {
            "one was loaded where another had been, and an address could be in either"
        }
        Loss::NoSupplement => "the debug information needs a file from dwz, which is missing",
        Loss::NoAnswer => {
            "no answer from DEBUGINFOD_URLS; unset it, or allow more seconds in DEBUGINFOD_TIMEOUT"
        }
        Loss::Other => "a later release of rlock can say why",
    }
}

fn list_files(files: &BTreeSet<&str>) -> String {
    let more = if files.len() > MAX_FILES { " and others" } else { "" };
    Vec::from_iter(files.iter().copied().take(MAX_FILES)).join(", ") + more
}

/// What the check's last line says about its gaps.
pub(super) fn gaps_in_verdict(check: &Check) -> String {
    let accepted = match check.gaps().iter().filter(|gap| gap.accepted).count() {
        0 => String::new(),
        number => format!(", and accepted {}", count(number as u64, "gap")),
    };
    let why = match check.limits() {
        _ if check.is_complete() => return accepted,
        [] => "the search for cycles stopped at its limit".into(),
        limits if limits.len() <= MAX_REASONS || check.gaps().is_empty() => limits.join("; "),
        limits => format!("see the {} above", count(limits.len() as u64, "gap")),
    };
    format!("{accepted}, but it is incomplete: {why}")
}

impl Page {
    /// Lists the gaps that fail the check, as the lines of a suppression file that accept them.
    pub(super) fn gaps(&mut self, check: &Check) {
        let open = Vec::from_iter(check.gaps().iter().filter(|gap| !gap.accepted));
        if open.is_empty() {
            return;
        }
        self.line(
            "rlock: not everything was checked. To accept that, put in a file of suppressions:",
        );
        for gap in open.iter().take(self.limits.findings) {
            self.line(format!("  # {}", gap.reason));
            self.line(format!("  {}", gap.entry()));
        }
        self.left_out(open.len(), self.limits.findings, "gap");
    }

    pub(super) fn coverage(&mut self, profile: &Profile, is_python: bool) {
        if !profile.locks.is_empty() || profile.other_waits.iter().flatten().next().is_some() {
            self.line("");
        }
        let older = if profile.other_waits.is_none() { "conds and other waits, " } else { "" };
        let rest = if is_python {
            "SimpleQueue, multiprocessing's locks, and threading's if made before rlock.patch()"
        } else {
            "libc's inner locks, and locks built on futexes or atomics"
        };
        self.line(format!("rlock: not covered: {older}{rest}"));
        if let Some(asleep) = profile.asleep.as_ref().filter(|asleep| asleep.asleep_ns > 0) {
            self.asleep(asleep, "recorded waits");
        }
    }

    pub(super) fn unseen_python(&mut self, report: &Report) {
        if report.python == Some(false) {
            let profile = if report.profile.is_some() { " --profile" } else { "" };
            let check = if report.check.is_some() { " --check" } else { "" };
            self.line(format!(
                "rlock: the locks of Python's threading module are not seen this way: use \
                 `python -m rlock run{profile}{check} SCRIPT`"
            ));
        }
    }

    /// `covered` names the waits that the report lists.
    pub(super) fn asleep(&mut self, asleep: &Asleep, covered: &str) {
        self.line(format!(
            "rlock: in {} of samples, threads slept {}: {} in {covered}{}",
            time(asleep.sampled_ns),
            time(asleep.asleep_ns),
            share(asleep.recorded_ns, asleep.asleep_ns),
            if asleep.rest.is_empty() { "" } else { ", and" },
        ));
        let mut sums: Vec<(&str, u64)> = Vec::new();
        for rest in &asleep.rest {
            match sums.iter_mut().find(|(cause, _)| *cause == rest.cause) {
                Some((_, ns)) => *ns = ns.saturating_add(rest.asleep_ns),
                None => sums.push((&rest.cause, rest.asleep_ns)),
            }
        }
        sums.sort_by_key(|&(_, ns)| std::cmp::Reverse(ns));
        for (name, ns) in sums {
            self.line(format!("   {:>4} {}", share(ns, asleep.asleep_ns), cause(name)));
            let its = asleep.rest.iter().filter(|it| it.cause == name && !it.stack.is_empty());
            for rest in its.take(self.limits.places) {
                // Skip libc's frames, which are the same for every caller.
                let inner = rest.stack.iter().position(|frame| !is_in_libc(frame)).unwrap_or(0);
                let frames =
                    skip_libraries(&rest.stack[inner..]).iter().take(1 + self.limits.callers);
                let frames = Vec::from_iter(frames.map(Frame::describe)).join(", in ");
                self.line(format!("{:>12} at {frames}", share(rest.asleep_ns, asleep.asleep_ns)));
            }
        }
    }

    pub(super) fn missing_symbols(&mut self, report: &Report) {
        let mut stacks = Vec::from_iter(report.blocked.iter().map(|blocked| &blocked.stack));
        for profile in report.profile.iter() {
            let waiters = profile.locks.iter().flat_map(|lock| &lock.waiters);
            stacks.extend(waiters.map(|waiter| &waiter.stack));
            stacks.extend(profile.other_waits.iter().flatten().map(|other| &other.stack));
        }
        let (mut bare, mut cut) = (BTreeSet::new(), BTreeSet::new());
        for stack in stacks {
            let place =
                skip_wrappers(stack).first().filter(|it| it.line.is_none() && !is_in_libc(it));
            bare.extend(place.and_then(|frame| frame.module.as_deref()).map(file_name));
            // Every thread starts in libc, so a stack with a single call means that unwinding
            // failed.
            if let [first @ Frame { library: None, .. }, rest @ ..] = &stack[..]
                && rest.iter().all(|it| (&it.module, it.offset) == (&first.module, first.offset))
            {
                cut.extend(first.module.as_deref().map(file_name));
            }
        }
        let mut lost = BTreeMap::<_, BTreeSet<_>>::new();
        for LostNames { module, cause } in &report.lost_names {
            lost.entry(*cause).or_default().insert(file_name(module));
            bare.remove(file_name(module));
        }
        for (cause, files) in lost {
            self.line(format!("rlock: names lost in {}: {}", list_files(&files), explain(cause)));
        }
        if !bare.is_empty() {
            self.line(format!(
                "rlock: no debug symbols for {}: build with -g, install their debug packages, or \
                 set DEBUGINFOD_URLS and install debuginfod-find",
                list_files(&bare)
            ));
        }
        if !cut.is_empty() {
            self.line(format!(
                "rlock: stacks stop short in {}: build with -fasynchronous-unwind-tables or \
                 -fno-omit-frame-pointer",
                list_files(&cut)
            ));
        }
    }
}
