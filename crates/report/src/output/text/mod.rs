//! The report as text. Every line is escaped, since names come from outside.

mod blocked;
mod bottlenecks;
mod check;
mod coverage;
mod processes;
mod profile;
mod sampled;
mod top;
mod wait_groups;

pub use bottlenecks::limits;
pub use top::table;

use crate::escape;
use crate::model::*;

/// How much is shown.
#[derive(Clone, Copy)]
struct Limits {
    bottlenecks: usize,
    locks: usize,
    other_waits: usize,
    places: usize,
    callers: usize,
    findings: usize,
    frames: usize,
}

const BRIEF: Limits = Limits {
    bottlenecks: 3,
    locks: 5,
    other_waits: 3,
    places: 2,
    callers: 1,
    findings: 20,
    frames: 8,
};
/// No limit. It is one below the maximum because callers add 1 to a limit.
const UNLIMITED: usize = usize::MAX - 1;
const ALL: Limits = Limits {
    bottlenecks: UNLIMITED,
    locks: UNLIMITED,
    other_waits: UNLIMITED,
    places: UNLIMITED,
    callers: UNLIMITED,
    findings: UNLIMITED,
    frames: UNLIMITED,
};

/// The text so far. Each section of the report adds its methods in a file of its own.
struct Page {
    text: String,
    limits: Limits,
}

/// The whole report. Without `all`, long lists and stacks are cut short.
pub fn render(report: &Report, all: bool) -> String {
    let mut page = Page { text: String::new(), limits: if all { ALL } else { BRIEF } };
    let program = report.command.first().map_or("the program", String::as_str);
    let end = match report.end {
        End::Status(status) => format!("exited with status {status}"),
        End::Signal(signal) => format!("was ended by signal {signal}"),
        End::Running(process) => format!("was running as process {process}"),
    };
    let link =
        if matches!(report.end, End::Running(_)) { "; this report covers" } else { " after" };
    page.line(format!("rlock: {program} {end}{link} {}", time(report.elapsed_ns)));
    if !report.recorded {
        page.line("rlock: nothing was recorded: no process loaded this version of the library");
        if report.check.is_none() {
            return page.text;
        }
    }
    page.deadlocks(report);
    for limit in limits(report).into_iter().take(page.limits.bottlenecks) {
        page.line(format!("rlock: {limit}"));
    }
    match (&report.profile, &report.sampled) {
        (Some(profile), Some(sampled)) => page.sampled(report, profile, sampled),
        (Some(profile), None) => {
            page.profile(profile, report.blocked.iter().any(|it| it.lock.is_some()));
            page.blocked(report);
            page.coverage(profile, report.python == Some(true));
        }
        (None, _) => page.blocked(report),
    }
    page.missing_symbols(report);
    page.unseen_python(report);
    if let Some(check) = &report.check {
        page.check(check, report.blocked.len());
    }
    page.dropped(&report.dropped);
    let mut reasons: Vec<_> = report.left_to_libc.iter().map(|it| &it.reason).collect();
    reasons.sort();
    reasons.dedup();
    for reason in reasons {
        let alike = report.left_to_libc.iter().filter(|it| &it.reason == reason);
        let families: Vec<_> = alike.map(|it| it.family.as_str()).collect();
        page.line(format!("rlock: left to libc: {}: {reason}", families.join(", ")));
    }
    for kind in &report.unseen {
        page.line(format!(
            "rlock: incomplete: a process's pthread {kind} calls went to libc, unseen"
        ));
    }
    if report.another_release {
        page.line(
            "rlock: incomplete: the program holds librlock.a of another release, whose locks are \
             unseen; link it again",
        );
    }
    page.text
}

/// Renders one section, with the brief limits.
fn part(write: impl FnOnce(&mut Page)) -> String {
    let mut page = Page { text: String::new(), limits: BRIEF };
    write(&mut page);
    page.text
}

pub fn render_check(check: &Check) -> String {
    part(|page| page.check(check, 0))
}

/// The findings alone, with no verdict.
pub fn render_findings(check: &Check) -> String {
    part(|page| page.findings(check))
}

pub fn render_blocked(report: &Report) -> String {
    part(|page| page.blocked(report))
}

/// Formats a time with three digits and a unit.
pub fn time(ns: u64) -> String {
    let units = [(1e9, "s"), (1e6, "ms"), (1e3, "us")];
    let fits = units.into_iter().find(|&(size, _)| ns as f64 >= size);
    let Some((size, unit)) = fits else { return format!("{ns} ns") };
    let value = ns as f64 / size;
    let decimals = usize::from(value < 100.0) + usize::from(value < 10.0);
    format!("{value:.decimals$} {unit}")
}

fn share(part: u64, whole: u64) -> String {
    format!("{:.0}%", (100.0 * part as f64 / whole.max(1) as f64).min(100.0))
}

fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

impl Page {
    fn line(&mut self, line: impl AsRef<str>) {
        self.text += &escape(line.as_ref());
        self.text.push('\n');
    }

    /// Says how many items were not shown, if any.
    fn left_out(&mut self, total: usize, shown: usize, noun: &str) {
        if total > shown {
            let more = count((total - shown) as u64, &format!("more {noun}"));
            self.line("");
            self.line(format!("{more}: save with --json FILE, and see `rlock report --all FILE`"));
        }
    }

    fn dropped(&mut self, dropped: &Dropped) {
        let parts = [
            (dropped.waits, "wait", format!(" ({})", time(dropped.wait_ns))),
            (dropped.other_waits, "other wait", String::new()),
            (dropped.stacks, "stack", String::new()),
            (dropped.orders, "lock order", String::new()),
            (dropped.acquires, "acquire", String::new()),
        ];
        let parts: Vec<String> = (parts.into_iter().filter(|part| part.0 > 0))
            .map(|(number, noun, note)| count(number, noun) + &note)
            .collect();
        if !parts.is_empty() {
            self.line(format!("rlock: dropped for lack of room: {}", parts.join(", ")));
        }
    }
}
