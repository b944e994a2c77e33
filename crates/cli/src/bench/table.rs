//! Results as a text table.

use std::time::Duration;

use rlock_lab::{Measurement, Plan, Waits, Workload};
use tabular::{Row, Table};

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
    let mut table = Table::new("{:<}  {:<}");
    for algorithm in rlock_lab::algorithms() {
        table.add_row(Row::from_cells([algorithm.name, algorithm.summary]));
    }
    table.to_string()
}

pub fn measurements(plan: &Plan, rows: &[Measurement]) -> String {
    let mut table = Table::new(&format!("{{:<}}{}", "  {:>}".repeat(HEADINGS.len() - 1)));
    table.add_row(Row::from_cells(HEADINGS));
    let several_algorithms = rows.iter().any(|row| row.algorithm.name != rows[0].algorithm.name);
    for (index, row) in rows.iter().enumerate() {
        if several_algorithms && index > 0 && row.threads != rows[index - 1].threads {
            table.add_heading("");
        }
        table.add_row(Row::from_cells(cells(row)));
    }

    let mut text = format!("{}\n\n{table}", title(plan));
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
