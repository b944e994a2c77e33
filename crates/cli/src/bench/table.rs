//! Results for people.

use std::time::Duration;

use rlock_lab::{Measurement, Plan, Waits, Workload};

const HEADINGS: [&str; 11] = [
    "algorithm",
    "threads",
    "acquires/s",
    "fairness",
    "wait p50",
    "p99",
    "max",
    "CPUs",
    "switches/s",
    "futex/acq",
    "lost",
];
const MISSING: &str = "-";

pub fn algorithms() -> String {
    let all = rlock_lab::algorithms();
    let width = all.iter().map(|algorithm| algorithm.name.len()).max().unwrap_or(0);
    all.iter().map(|it| format!("{:width$}  {}\n", it.name, it.summary)).collect()
}

pub fn measurements(plan: &Plan, rows: &[Measurement]) -> String {
    let headings = HEADINGS.map(String::from);
    let body = Vec::from_iter(rows.iter().map(cells));
    let width = |column: usize| body.iter().chain([&headings]).map(|row| row[column].len()).max();
    let widths: [usize; HEADINGS.len()] = std::array::from_fn(|column| width(column).unwrap_or(0));
    let line = |cells: &[String]| {
        let numbers = cells.iter().zip(widths).skip(1).map(|(cell, n)| format!("  {cell:>n$}"));
        format!("{:1$}{2}\n", cells[0], widths[0], String::from_iter(numbers))
    };

    let mut text = format!("{}\n\n{}", title(plan), line(&headings));
    let several_algorithms = rows.iter().any(|row| row.algorithm.name != rows[0].algorithm.name);
    for (index, cells) in body.iter().enumerate() {
        if several_algorithms && index > 0 && rows[index].threads != rows[index - 1].threads {
            text.push('\n');
        }
        text += &line(cells);
    }
    text += "\nfairness: 1 is equal shares. CPUs: how many were kept busy. -: not measured.\n";
    let window = duration(plan.longest_wait());
    text += &format!("Waits are timed for {window} of each run, and cut off there.\n");
    if rows.iter().any(|row| !row.algorithm.sound) {
        text += "*: unsound; two threads can hold it at once, and lose updates.\n";
    }
    text
}

fn title(plan: &Plan) -> String {
    let [time, inside, outside] = [plan.time, plan.inside, plan.outside].map(duration);
    let cpus = plan.cpus();
    let setting = format!("{cpus} CPU{}, {time} a run", if cpus == 1 { "" } else { "s" });
    match plan.workload {
        Workload::Victim => format!(
            "{setting}. Waits of a victim that sleeps {outside} between acquires, \
             among holds of {inside}."
        ),
        _ => format!("{setting}. Work: {inside} inside the lock, {outside} outside."),
    }
}

fn cells(row: &Measurement) -> [String; HEADINGS.len()] {
    let wait = |pick: fn(Waits) -> Duration| row.waits.map(pick).map_or(MISSING.into(), duration);
    let ratio = |ratio: Option<f64>| match ratio {
        None => MISSING.into(),
        Some(rare) if rare > 0.0 && rare < 0.005 => "<0.01".into(),
        Some(ratio) => format!("{ratio:.2}"),
    };
    [
        format!("{}{}", row.algorithm.name, if row.algorithm.sound { "" } else { "*" }),
        row.threads.to_string(),
        count(row.throughput),
        ratio(row.fairness),
        wait(|waits| waits.p50),
        wait(|waits| waits.p99),
        wait(|waits| waits.max),
        ratio(Some(row.cpus_used)),
        count(row.context_switches as f64 / row.elapsed.as_secs_f64()),
        ratio(row.futex_calls_per_acquire),
        count(row.lost_updates as f64),
    ]
}

fn count(number: f64) -> String {
    scaled(number, ["", "k", "M", "G"])
}

fn duration(time: Duration) -> String {
    scaled(time.as_nanos() as f64, ["ns", "us", "ms", "s"])
}

/// Three significant digits. Each unit is a thousand of the one before; the first has no decimals.
fn scaled(mut number: f64, units: [&str; 4]) -> String {
    let mut unit = 0;
    while number >= 999.5 && unit + 1 < units.len() {
        (number, unit) = (number / 1000.0, unit + 1);
    }
    let decimals = match number {
        _ if unit == 0 => 0,
        ..9.995 => 2,
        ..99.95 => 1,
        _ => 0,
    };
    format!("{number:.decimals$}{}", units[unit])
}
