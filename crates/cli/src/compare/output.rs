//! A comparison as text and as JSON.

use std::ffi::OsString;

use serde_json::{Value, json};
use tabular::{Table, row};

use super::Round;
use super::runner::Sample;
use super::statistics::{CONFIDENCE, Estimate, MIN_RUNS, Verdict};
use super::summary::{Quantity, Summary};

const JSON_VERSION: u32 = 1;

pub fn text(summary: &Summary) -> String {
    let mut table = Table::new("{:<}  {:>}  {:>}  {:>}  {:>}");
    let title = format!("median of {}", summary.args.runs);
    let interval = format!("{}% interval", 100.0 * CONFIDENCE);
    table.add_row(row!(title, "glibc", "rlock", "rlock/glibc", interval));
    let mut add = |name: &str, it: &Quantity, show: fn(f64) -> String| {
        let interval = it.ratio.interval.map(|(low, high)| format!("{low:.3} to {high:.3}"));
        let (ratio, interval) = (format!("{:.3}", it.ratio.median), interval.unwrap_or("-".into()));
        table.add_row(row!(name, show(it.glibc), show(it.rlock), ratio, interval));
    };
    if let Some(metric) = &summary.metric {
        add(&format!("metric ({} is better)", better(summary)), metric, number);
    }
    let has_client = summary.args.client.is_some();
    add(if has_client { "client's time" } else { "time" }, &summary.time, seconds);
    add(if has_client { "server's CPU time" } else { "CPU time" }, &summary.cpu, seconds);

    let mut text = format!("{table}\n{}\n{}", verdict_in_words(summary), cpu_in_words(summary));
    if summary.rounds.iter().any(|it| it.glibc.left_processes || it.rlock.left_processes) {
        text += "A run left processes behind. They were stopped, and the time leaves them out.\n";
    }
    text
}

fn better(summary: &Summary) -> &'static str {
    if summary.metric.is_none() || summary.args.lower_is_better { "lower" } else { "higher" }
}

/// With at least four significant digits.
fn number(value: f64) -> String {
    format!("{value:.*}", (3.0 - value.log10().floor()).max(0.0) as usize)
}

fn seconds(value: f64) -> String {
    if value < 1.0 { number(value * 1e3) + " ms" } else { number(value) + " s" }
}

fn verdict_in_words(summary: &Summary) -> String {
    let (speed, band) = (summary.speed.median, summary.args.band);
    match summary.judge(summary.speed) {
        Verdict::Faster => format!("Faster: on rlock, the program is {speed:.2} times as fast."),
        Verdict::Slower => format!("Slower: on rlock, the program is {speed:.2} times as fast."),
        Verdict::Same => format!("The same: rlock changes the program's speed by {band}% at most."),
        Verdict::Unclear { .. } if summary.speed.interval.is_none() => {
            format!("Unclear: more runs are needed. A verdict takes at least --runs {MIN_RUNS}.")
        }
        Verdict::Unclear { runs_needed } => format!(
            "Unclear: the runs vary too much to tell, so more runs are needed.\n\
             About --runs {runs_needed} should settle it, or fewer on a quieter machine."
        ),
    }
}

fn cpu_in_words(summary: &Summary) -> String {
    let percent = 100.0 * (summary.cpu.ratio.median - 1.0).abs();
    match summary.judge(summary.cpu.ratio.inverse()) {
        Verdict::Faster => format!("It uses {percent:.0}% less CPU time on rlock.\n"),
        Verdict::Slower => format!("It uses {percent:.0}% more CPU time on rlock.\n"),
        Verdict::Same | Verdict::Unclear { .. } => String::new(),
    }
}

pub fn json(summary: &Summary) -> Value {
    let lossy = |word: &OsString| word.to_string_lossy().into_owned();
    let estimate = |it: Estimate| {
        let (low, high) = it.interval.unzip();
        json!({ "ratio": it.median, "low": low, "high": high })
    };
    let quantity = |it: &Quantity| {
        let mut value = estimate(it.ratio);
        (value["glibc"], value["rlock"]) = (it.glibc.into(), it.rlock.into());
        value
    };
    let sample =
        |it: &Sample| json!({ "time": it.seconds, "cpu": it.cpu_seconds, "metric": it.metric });
    let round = |Round { first, glibc, rlock }: &Round| {
        let first = first.name();
        json!({ "first": first, "glibc": sample(glibc), "rlock": sample(rlock) })
    };
    let (verdict, runs_needed) = match summary.judge(summary.speed) {
        Verdict::Faster => ("faster", None),
        Verdict::Slower => ("slower", None),
        Verdict::Same => ("same", None),
        Verdict::Unclear { runs_needed } => ("unclear", Some(runs_needed)),
    };
    let args = summary.args;
    json!({
        "version": JSON_VERSION,
        "command": Value::from_iter(args.command.iter().map(lossy)),
        "client": args.client.as_ref().map(lossy),
        "pattern": args.metric.as_ref().map(|it| it.pattern()),
        "better": better(summary),
        "runs": args.runs,
        "confidence": CONFIDENCE,
        "band_percent": args.band,
        "verdict": verdict,
        "runs_needed": runs_needed,
        "speed": estimate(summary.speed),
        "time": quantity(&summary.time),
        "cpu": quantity(&summary.cpu),
        "metric": summary.metric.as_ref().map(quantity),
        "rounds": Value::from_iter(summary.rounds.iter().map(round)),
    })
}
