//! A short window of a running program, as the table of `rlock top`.

use tabular::{Row, Table};

use super::wait_groups::{Group, group_waits};
use super::{count, limits, time};
use crate::escape;
use crate::model::frames::skip_wrappers;
use crate::model::holders::Holders;
use crate::model::*;

const UNKNOWN: &str = "an unknown place";

/// Names come last, because only the terminal knows how wide they are.
const LAYOUT: &str = "{:>} {:>} {:>} {:>} {:>} {:>}  {:<}";

/// Cells have a minimum width, so that the columns stay still from one refresh to the next.
fn row(cells: [&str; 6], name: &str) -> Row {
    Row::from_cells(cells.map(|cell| format!("{:>8}", escape(cell)))).with_cell(escape(name))
}

fn place(stack: &[Frame]) -> String {
    skip_wrappers(stack).first().map_or(UNKNOWN.into(), Frame::describe)
}

/// The lines of a table that is at most `height` lines high, if that leaves room for its headings.
pub fn table(report: &Report, height: usize) -> Vec<String> {
    let Some(profile) = &report.profile else { return Vec::new() };
    let elapsed = report.elapsed_ns.max(1) as f64;
    // Samples give neither the number of waits, nor whether they are contention.
    let unless_sampled = |cell: String| if report.sampled.is_some() { "-".into() } else { cell };
    let rates = |waits: u64, wait_ns: u64| {
        let rate = unless_sampled(format!("{:.0}", waits as f64 * 1e9 / elapsed));
        [format!("{:.2}", wait_ns as f64 / elapsed), rate]
    };
    let longest = |ns| if ns == 0 { "-".into() } else { time(ns) };
    let holders = Holders::new(profile);
    let lock = |it: &Contended| {
        let [waiting, rate] = rates(it.total.waits, it.total.wait_ns);
        let [held, median, p99] = it.holds.as_ref().map_or(["-"; 3].map(String::from), |holds| {
            [format!("{:.0}%", 100.0 * holds.held_share), time(holds.median_ns), time(holds.p99_ns)]
        });
        let cells = [&*waiting, &rate, &longest(it.longest_wait_ns), &held, &median, &p99];
        let holder = it
            .holders
            .first()
            .and_then(|it| holders.hold(&it.locked_at, &it.unlocked_at).describe());
        let holder = holder.as_deref().unwrap_or(UNKNOWN);
        let holder = match report.sampled {
            Some(_) => it.commonest_holder(),
            None => format!("held at {holder}"),
        };
        (row(cells, &it.lock.name), format!("{:10}{}", "", escape(holder)))
    };
    let other = |group: &Group<'_>| {
        let (it, [waiting, rate]) =
            (group.members[0], rates(group.total.waits, group.total.wait_ns));
        let sort = unless_sampled(if it.contended { "yes" } else { "no" }.into());
        row([&waiting, &rate, &longest(group.longest_ns), &sort, "", &it.kind], &place(&it.stack))
    };
    let stuck = |it: &Blocked| {
        format!("{}: {} {}, {}", it.who(), it.how_long(), it.on_what(), it.blockers().join("; "))
    };

    let room = height.saturating_sub(9) / 4;
    let on_locks = Vec::from_iter(report.blocked.iter().filter(|it| it.lock.is_some()));
    let mut table = Table::new(LAYOUT);
    table.add_heading(format!(
        "{}: the last {}; {} blocked on locks{}",
        escape(report.command.first().map_or("the program", String::as_str)),
        time(report.elapsed_ns),
        count(on_locks.len() as u64, "thread"),
        report.deadlock().map(|it| format!("; {it}")).unwrap_or_default(),
    ));
    table.add_heading(escape(limits(report).first().map_or("", String::as_str)) + "\n");
    table.add_row(row(["WAITING", "WAITS/S", "LONGEST", "HELD", "MEDIAN", "P99"], "LOCK"));
    for (figures, holder) in profile.locks.iter().take(room.max(1)).map(lock) {
        table.add_row(figures).add_heading(holder);
    }
    table.add_heading("");
    table.add_row(row(["WAITING", "WAITS/S", "LONGEST", "CONTENDS", "", "KIND"], "OTHER WAIT"));
    for group in group_waits(profile.other_waits.iter().flatten(), 1).iter().take(room) {
        table.add_row(other(group));
    }
    table.add_heading("");
    for blocked in on_locks.into_iter().take(room) {
        table.add_heading(escape(stuck(blocked)));
    }
    table.add_heading(match &report.sampled {
        Some(sampled) => escape(format!("These figures are {}.", sampled.describe())),
        None => "Locks built on futexes or atomics are not covered.".into(),
    });
    table.to_string().lines().map(String::from).collect()
}
