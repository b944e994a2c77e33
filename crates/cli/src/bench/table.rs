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

/// A table for each of the `plans`, which differ only in their work and spin, and then the legend.
pub fn measurements(plans: &[Plan], rows: &[Measurement]) -> String {
    let mut text = String::new();
    let runs_each = plans[0].runs().map_or(1, |runs| runs.len());
    let spins_differ = plans.iter().any(|plan| plan.spin != plans[0].spin);
    for (plan, rows) in plans.iter().zip(rows.chunks(runs_each)) {
        text += &title(plan);
        if spins_differ {
            text += &format!(" two-phase spins for {}.", duration(plan.spin));
        }
        text += &format!("\n\n{}\n", table(rows));
    }
    text += "fairness: 1 is equal shares. CPUs: how many were kept busy. -: not measured.\n";
    let window = duration(plans[0].longest_wait());
    text += &format!("Waits are timed for {window} of each run, and cut off there.\n");
    if rows.iter().any(|row| !row.algorithm.sound) {
        text += "*: unsound; two threads can hold it at once, and lose updates.\n";
    }
    if rows.iter().any(|row| row.throughput == 0.0) {
        text +=
            "0 acquires/s: the lock stalled for all the counted time. Raise --time for a rate.\n";
    }
    let busy = Vec::from_iter(rows.iter().filter_map(busy_cpus));
    if let Some(most) = busy.iter().copied().reduce(f64::max) {
        let (busy, runs) = (busy.len(), rows.len());
        text += &format!(
            "busy: the machine was busy in {busy} of {runs} runs, with other work on up to \
             {most:.1} CPUs.\nThose figures show the scheduler as much as the lock.\n"
        );
    }
    text
}

/// The CPUs that other work took, if that distorted the run.
fn busy_cpus(row: &Measurement) -> Option<f64> {
    row.load.filter(|load| load.busy).map(|load| load.other_cpus)
}

fn table(rows: &[Measurement]) -> Table {
    let mut table = Table::new(&format!("{{:<}}{}{{:<}}", "  {:>}".repeat(HEADINGS.len() - 1)));
    table.add_row(Row::from_cells(HEADINGS).with_cell(""));
    let several_algorithms = rows.iter().any(|row| row.algorithm.name != rows[0].algorithm.name);
    for (index, row) in rows.iter().enumerate() {
        if several_algorithms && index > 0 && row.threads != rows[index - 1].threads {
            table.add_heading("");
        }
        let mark = if busy_cpus(row).is_some() { "  busy" } else { "" };
        table.add_row(Row::from_cells(cells(row)).with_cell(mark));
    }
    table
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
