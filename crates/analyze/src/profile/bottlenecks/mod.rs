//! Works out what limits a program, and the most that removing each limit could gain.
//!
//! A wait's bound is the lowest of three: the time that its waiters could save (see [`saving`]), the
//! CPUs that are left, and the time that is left under the GIL.

mod contention;
mod saving;
#[cfg(test)]
mod tests;

use rlock_report::model::{Bottleneck, Cpus, Profile, Report};

use super::ThreadWaits;
use super::usage::Usage;
use contention::{Contention, Threads};

const MAX_LISTED: usize = 10;
/// Each wait has a cost that is not timed: the unlock's call to wake it, and cache misses. That is
/// taken to be as long as the wait, up to this.
const UNTIMED_NS: f64 = 10e3;
/// The most CPU time that a wait which can sleep takes: its spin, and two context switches.
const SPIN_NS: f64 = 30e3;
/// The profiler slows the work between waits, and runs differ. So a wait's gain above 1 is
/// multiplied by this.
const MARGIN: f64 = 1.1;
/// A CPU that is in use for this share of the time is full.
const FULL: f64 = 0.85;

/// Sets the profile's `bottlenecks` and `cpus`. With no `threads`, the bounds are looser.
pub fn add(report: &mut Report, threads: &[ThreadWaits], usage: &Usage) {
    let (elapsed_ns, is_sampled) = (report.elapsed_ns, report.sampled.is_some());
    if let Some(profile) = &mut report.profile {
        profile.cpus = cpus(usage);
        profile.bottlenecks = Some(rank(profile, elapsed_ns, is_sampled, threads, usage));
    }
}

fn cpus(usage: &Usage) -> Option<Cpus> {
    let used = usage.cpu_ns as f64 / usage.elapsed_ns as f64;
    (usage.elapsed_ns != 0 && usage.allowed_cpus > 0.0)
        .then_some(Cpus { allowed: usage.allowed_cpus, used })
}

/// `whole / part`, as a `gain_limit`.
fn gain(whole: f64, part: f64) -> f64 {
    if part > 0.0 {
        (whole / part).clamp(1.0, Bottleneck::UNBOUNDED)
    } else {
        Bottleneck::UNBOUNDED
    }
}

fn rank(
    profile: &Profile,
    elapsed_ns: u64,
    is_sampled: bool,
    threads: &[ThreadWaits],
    usage: &Usage,
) -> Vec<Bottleneck> {
    let (elapsed, threads) = (elapsed_ns.max(1) as f64, Threads::new(threads, usage));
    let (cpus, gil) = (cpus(usage), gil(profile, usage));
    // Samples do not count waits, but each wait that slept ended with its thread being run.
    let runs = is_sampled.then(|| usage.threads.values().map(|it| it.counts.runs).sum::<u64>());
    let mut wasted_in_all = 0.0;
    let describe = |it: Contention<'_>| {
        let (waits, waited) = (runs.unwrap_or(it.total.waits) as f64, it.total.wait_ns as f64);
        let untimed = waited.min(waits * UNTIMED_NS);
        let never_sleeps = it.kind.contains("spin") || it.kind == "ticket_lock";
        let spun = if never_sleeps { waited } else { waited.min(waits * SPIN_NS) };
        // In CPUs. This would be free for work.
        let wasted = (spun + untimed) / elapsed;
        wasted_in_all += wasted;

        let (lost, held) = (waited + untimed, it.held_share.map(|share| share * elapsed));
        let saved = saving::most_saved(elapsed, lost, held, &threads.waiters(&it, lost));
        let bounds = [
            Some(1.0 + MARGIN * (gain(elapsed, elapsed - saved) - 1.0)),
            cpus.map(|cpus| gain(cpus.allowed, cpus.used - wasted)),
            gil.as_ref().map(|(_, held_share)| gain(1.0, held_share - wasted)),
        ];
        Bottleneck {
            name: it.name,
            kind: it.kind.into(),
            gain_limit: bounds.into_iter().flatten().fold(Bottleneck::UNBOUNDED, f64::min),
            waiting_threads: Some(waited / elapsed),
            held_share: it.held_share,
        }
    };
    let mut all = Vec::from_iter(contention::all(profile).into_iter().map(describe));
    all.splice(..0, gil.map(|(gil, _)| gil));
    let cpu = cpus.and_then(|cpus| cpu(cpus, wasted_in_all, usage, &all));
    all.splice(..0, cpu);
    // The sort is stable, so the CPUs and the GIL win a tie with the waits that they bound.
    all.sort_by(|one, other| other.gain_limit.total_cmp(&one.gain_limit));
    all.truncate(MAX_LISTED);
    all
}

/// The CPUs are a limit if work fills them. If no wait is a limit, they also are when threads queue
/// for CPUs that other programs fill, or when one thread is never asleep.
fn cpu(cpus: Cpus, wasted: f64, usage: &Usage, others: &[Bottleneck]) -> Option<Bottleneck> {
    let in_cpus = |ns: u64| ns as f64 / usage.elapsed_ns as f64;
    let counts = || usage.threads.values().map(|it| it.counts);
    let queued = in_cpus(counts().map(|it| it.queued_ns).sum());
    let busiest = in_cpus(counts().map(|it| it.running_ns + it.queued_ns).max().unwrap_or(0));
    let is_full = cpus.used - wasted >= FULL * cpus.allowed;
    let is_wanted = busiest >= FULL || cpus.used + queued >= FULL * cpus.allowed.min(1.0);
    let worst_wait = others.iter().map(|it| it.gain_limit).fold(1.0, f64::max);
    let running = in_cpus(counts().map(|it| it.running_ns).sum());
    (is_full || is_wanted && !others.iter().any(Bottleneck::is_a_limit)).then(|| Bottleneck {
        name: "CPUs".into(),
        kind: Bottleneck::CPU.into(),
        gain_limit: if queued > 0.0 { gain(running + queued, running) } else { 1.0 }
            .max(worst_wait),
        waiting_threads: Some(queued),
        held_share: None,
    })
}

/// The GIL, if threads waited for it, and the least share of the time for which it was held.
fn gil(profile: &Profile, usage: &Usage) -> Option<(Bottleneck, f64)> {
    let cpus = cpus(usage)?;
    // One sample could be chance.
    let worst = usage.gils.values().filter(|it| it.wanted > 1).max_by_key(|it| it.wanted);
    let (free_share, held_share, waiting_threads) = match worst {
        Some(worst) => {
            // Each share is as if one more sample had gone against it.
            let (wanted, samples) = (worst.wanted as f64, usage.samples as f64);
            // With several interpreters, a lock may be in one whose GIL is free.
            let held = if usage.gils.len() == 1 { wanted / (samples + 1.0) } else { 0.0 };
            ((samples - wanted) / (samples + 1.0), held, Some(worst.waiters as f64 / samples))
        }
        None if seems_bound_by_gil(profile, cpus, usage) => (0.0, cpus.used.min(1.0), None),
        None => return None,
    };
    // Nothing is gained while no thread waits, and no thread can use more than one CPU.
    let usable = waiting_threads.map_or(f64::MAX, |_| usage.threads.len() as f64).min(cpus.allowed);
    let gain_limit = gain(1.0, free_share).min(gain(usable, cpus.used));
    let (name, kind) = ("GIL".into(), Bottleneck::GIL.into());
    Some((Bottleneck { name, kind, gain_limit, waiting_threads, held_share: None }, held_share))
}

/// Without samples: whether the interpreter uses about one CPU, and its threads sleep far more often
/// than their recorded waits explain. A thread that waits for the GIL wakes 200 times a second.
fn seems_bound_by_gil(profile: &Profile, cpus: Cpus, usage: &Usage) -> bool {
    let others = profile.other_waits.iter().flatten().map(|it| it.waits);
    // A recorded wait sleeps once for its lock, and may sleep twice more for the GIL.
    let explained = 3 * (profile.total.waits + others.sum::<u64>());
    let unexplained = usage.sleeps_under_gil.unwrap_or(0).saturating_sub(explained);
    let busiest = usage.threads.values().map(|it| it.counts.running_ns).max().unwrap_or(0);
    (FULL..=2.0 - FULL).contains(&cpus.used)
        && (busiest as f64) < FULL * usage.cpu_ns as f64
        && unexplained as f64 >= 100e-9 * usage.elapsed_ns as f64
}
