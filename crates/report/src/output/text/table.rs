//! A short window of a running program, as the table of `rlock top`.

use super::alike::{Alike, alike};
use super::{count, time};
use crate::escape;
use crate::model::frames::past_wrappers;
use crate::model::holders::Holders;
use crate::model::*;

const UNKNOWN: &str = "an unknown place";

/// Names come last, since a terminal alone knows how wide they are.
fn row(cells: [&str; 6], name: &str) -> String {
    let cells: String = cells.iter().map(|cell| format!("{cell:>8} ")).collect();
    format!("{cells} {name}")
}

fn place(stack: &[Frame]) -> String {
    past_wrappers(stack).first().map_or(UNKNOWN.into(), Frame::describe)
}

/// The lines of a table that is at most `height` lines high, if that leaves room for its headings.
pub fn table(report: &Report, height: usize) -> Vec<String> {
    let Some(profile) = &report.profile else { return Vec::new() };
    let elapsed = report.elapsed_ns.max(1) as f64;
    let rates = |waits: u64, wait_ns: u64| {
        [format!("{:.2}", wait_ns as f64 / elapsed), format!("{:.0}", waits as f64 * 1e9 / elapsed)]
    };
    let holders = Holders::new(profile);
    let lock = |it: &Contended| {
        let [waiting, rate] = rates(it.total.waits, it.total.wait_ns);
        let [held, median, p99] = it.holds.as_ref().map_or(["-"; 3].map(String::from), |holds| {
            [format!("{:.0}%", 100.0 * holds.held_share), time(holds.median_ns), time(holds.p99_ns)]
        });
        let cells = [&*waiting, &rate, &time(it.longest_wait_ns), &held, &median, &p99];
        let holder = it
            .holders
            .first()
            .and_then(|it| holders.hold(&it.locked_at, &it.unlocked_at).describe());
        [
            row(cells, &it.lock.name),
            format!("{:10}held at {}", "", holder.as_deref().unwrap_or(UNKNOWN)),
        ]
    };
    let other = |group: &Alike<'_>| {
        let (it, [waiting, rate]) =
            (group.members[0], rates(group.total.waits, group.total.wait_ns));
        let sort = if it.contended { "yes" } else { "no" };
        row([&waiting, &rate, &time(group.longest_ns), sort, "", &it.kind], &place(&it.stack))
    };
    let stuck = |it: &Blocked| {
        format!("{}: {} {}, {}", it.who(), it.how_long(), it.on_what(), it.blockers().join("; "))
    };

    let room = height.saturating_sub(8) / 4;
    let on_locks = Vec::from_iter(report.blocked.iter().filter(|it| it.lock.is_some()));
    let mut lines = vec![
        format!(
            "{}: the last {}; {} blocked on locks",
            report.command.first().map_or("the program", String::as_str),
            time(report.elapsed_ns),
            count(on_locks.len() as u64, "thread"),
        ),
        String::new(),
        row(["WAITING", "WAITS/S", "LONGEST", "HELD", "MEDIAN", "P99"], "LOCK"),
    ];
    lines.extend(profile.locks.iter().take(room.max(1)).flat_map(lock));
    lines.push(String::new());
    lines.push(row(["WAITING", "WAITS/S", "LONGEST", "CONTENDS", "", "KIND"], "OTHER WAIT"));
    lines.extend(alike(profile.other_waits.iter().flatten(), 1).iter().take(room).map(other));
    lines.push(String::new());
    lines.extend(on_locks.into_iter().take(room).map(stuck));
    lines.push("Locks built on futexes or atomics are not covered.".into());
    lines.iter().map(escape).collect()
}
