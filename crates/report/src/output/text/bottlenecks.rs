//! The lines that open a profile: what limits the program.

use super::share;
use crate::model::*;

/// Under this many CPUs in use, a program that nothing limits is called idle.
const IDLE_CPUS: f64 = 0.02;

/// Says what limits the program, worst first. Empty for a deadlock, which is answer enough, and for
/// a report from before this was worked out.
pub fn limits(report: &Report) -> Vec<String> {
    let Some(profile) = report.profile.as_ref().filter(|_| report.deadlock().is_none()) else {
        return Vec::new();
    };
    let Some(all) = &profile.bottlenecks else { return Vec::new() };
    let limits = all.iter().filter(|it| it.is_a_limit()).enumerate();
    let mut lines = Vec::from_iter(limits.map(|(rank, it)| limit(it, rank == 0, profile.cpus)));
    if lines.is_empty() {
        let has_unseen_wait =
            report.blocked.iter().any(|it| it.lock.is_some() && it.before_recording);
        let sees_all_locks =
            report.unseen.is_empty() && report.python != Some(false) && !has_unseen_wait;
        lines.push(no_limit(profile, all.first(), sees_all_locks));
    }
    lines
}

/// A bound, so it is rounded up.
fn gain(limit: f64) -> String {
    let decimals = i32::from(limit < 10.0) + i32::from(limit < 1.1);
    let scale = 10_f64.powi(decimals);
    format!("at most {:.*}x", decimals as usize, (limit * scale - 1e-9).ceil() / scale)
}

fn in_use(cpus: Cpus) -> String {
    format!("{:.2} of {} CPUs in use", cpus.used, (cpus.allowed * 100.0).round() / 100.0)
}

fn limit(it: &Bottleneck, is_worst: bool, cpus: Option<Cpus>) -> String {
    let is_gil = it.kind == Bottleneck::GIL;
    let is_cpu = it.kind == Bottleneck::CPU;
    let opening = match (is_worst, is_cpu || is_gil) {
        (true, true) if is_cpu => "locks are not the limit: the CPUs are".into(),
        (true, true) if it.waiting_threads.is_none() => "the limit is probably the GIL".into(),
        (true, true) => "the limit is the GIL".into(),
        (true, false) => format!("the limit is {}", it.name),
        (false, true) => format!("then the {}", it.name),
        (false, false) => format!("then {}", it.name),
    };
    let facts = [
        it.held_share.map(|share| format!("held {:.0}% of the time", 100.0 * share)),
        cpus.filter(|_| is_cpu || is_gil).map(in_use),
        it.waiting_threads.map(|threads| format!("{threads:.1} threads waiting")),
    ];
    let facts = Vec::from_iter(facts.into_iter().flatten()).join(", ");
    let outlook = match it.gain_limit {
        limit if limit >= Bottleneck::UNBOUNDED => "they do almost nothing else".into(),
        limit if is_cpu && limit < 1.1 => "only less work or more threads would help".into(),
        limit if is_cpu => format!("with a CPU for each thread, {}", gain(limit)),
        limit => format!("without it, {}", gain(limit)),
    };
    format!("{opening} ({facts}); {outlook}")
}

fn no_limit(profile: &Profile, worst: Option<&Bottleneck>, sees_all_locks: bool) -> String {
    let locks = if sees_all_locks { "locks are" } else { "the locks that were seen are" };
    let bound = worst.map(|it| format!(" ({} without the worst)", gain(it.gain_limit)));
    let mut line = format!("{locks} not the limit{}", bound.unwrap_or_default());
    line.extend(profile.cpus.map(|cpus| match cpus.used < IDLE_CPUS {
        true => format!(": the program is idle, with {}", in_use(cpus)),
        false => format!(": the threads mostly sleep, with {}", in_use(cpus)),
    }));
    if let Some(asleep) = &profile.asleep {
        let unseen = asleep.rest.iter().filter(|it| matches!(&*it.cause, "futex" | "earlier"));
        let unseen = unseen.map(|it| it.asleep_ns).fold(0, u64::saturating_add);
        if unseen > asleep.asleep_ns / 4 {
            let part = share(unseen, asleep.asleep_ns);
            line += &format!("; but {part} of the sleep is in waits that were not recorded");
        }
    }
    line
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bound_is_rounded_up() {
        let shown = [1.0, 1.011, 1.81, 2.0, 12.1].map(gain);
        assert_eq!(shown, ["1.00", "1.02", "1.9", "2.0", "13"].map(|it| format!("at most {it}x")));
    }
}
