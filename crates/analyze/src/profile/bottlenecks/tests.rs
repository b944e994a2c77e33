//! The ranking, on made-up runs of one second.

use rlock_report::model::{Frame, Waiting};
use serde_json::json;

use super::*;
use crate::process::Task;
use crate::profile::usage::{Counts, GilSamples, ThreadUsage};

const SECOND: u64 = 1_000_000_000;

fn ns(seconds: f64) -> u64 {
    (seconds * 1e9) as u64
}

/// Equal threads and one lock. Times are each thread's, in seconds.
#[derive(Clone, Copy)]
struct Run {
    threads: u32,
    kind: &'static str,
    waits: u64,
    waited: f64,
    running: f64,
    queued: f64,
    cpus: f64,
}

const SLEEPY: Run =
    Run { threads: 8, kind: "mutex", waits: 1, waited: 0.75, running: 0.0, queued: 0.0, cpus: 2.0 };

impl Run {
    /// Each bottleneck's kind, and its gain to one decimal.
    fn ranked_with(self, change: impl FnOnce(&mut Usage)) -> Vec<(String, f64)> {
        let (stack, count) = (vec![Frame::default()], u64::from(self.threads));
        let (waits, wait_ns) = (count * self.waits, count * ns(self.waited));
        let lock = json!({"name": "lock", "named_by": "symbol", "kind": self.kind, "address": 1,
            "first_used": [], "instances": 1, "waits": waits, "wait_ns": wait_ns,
            "longest_wait_ns": 0, "unfinished_waits": 0, "holders": [],
            "waiters": [{"waits": waits, "wait_ns": wait_ns, "stack": stack}]});
        let profile = json!({"waits": waits, "wait_ns": wait_ns, "lock_count": 1, "locks": [lock]});
        let tasks = (0..self.threads).map(|thread| Task { process: 1, thread });
        let threads = Vec::from_iter(tasks.clone().map(|task| ThreadWaits {
            task,
            stack: stack.clone(),
            waiting: Waiting { waits: self.waits, wait_ns: ns(self.waited) },
            first_ns: 0,
            last_ns: SECOND,
        }));
        let counts = Counts { running_ns: ns(self.running), queued_ns: ns(self.queued), runs: 0 };
        let thread = ThreadUsage { counts, ..ThreadUsage::default() };
        let mut usage = Usage {
            elapsed_ns: SECOND,
            allowed_cpus: self.cpus,
            cpu_ns: count * ns(self.running),
            threads: tasks.map(|task| (task, thread.clone())).collect(),
            samples: 99,
            ..Usage::default()
        };
        change(&mut usage);
        let all = rank(&serde_json::from_value(profile).unwrap(), SECOND, false, &threads, &usage);
        all.into_iter().map(|it| (it.kind, (it.gain_limit * 10.0).round() / 10.0)).collect()
    }

    #[track_caller]
    fn gives_with(self, change: impl FnOnce(&mut Usage), expected: &[(&str, f64)]) {
        let expected = Vec::from_iter(expected.iter().map(|&(kind, gain)| (kind.into(), gain)));
        assert_eq!(self.ranked_with(change), expected);
    }

    #[track_caller]
    fn gives(self, expected: &[(&str, f64)]) {
        self.gives_with(|_| {}, expected);
    }
}

#[test]
fn with_cpus_to_spare_the_waiting_sets_the_bound() {
    SLEEPY.gives(&[("mutex", 4.3)]);
}

#[test]
fn a_lock_cannot_gain_more_than_the_spare_cpus() {
    let run = Run { waited: 0.875, running: 0.125, ..SLEEPY };
    run.gives(&[("mutex", 2.0)]);
    Run { cpus: 1.5, ..run }.gives(&[("mutex", 1.5)]);
    Run { cpus: 64.0, ..run }.gives(&[("mutex", 8.7)]);
}

#[test]
fn full_cpus_are_the_limit_however_long_threads_wait() {
    let run = Run { waited: 0.5, running: 0.25, queued: 0.25, ..SLEEPY };
    run.gives(&[("cpu", 2.0), ("mutex", 1.0)]);
}

#[test]
fn cpus_that_are_full_of_spinning_are_not_the_limit() {
    let run = Run { threads: 2, waited: 0.5, running: 1.0, ..SLEEPY };
    Run { kind: "spin_lock", ..run }.gives(&[("spin_lock", 2.0)]);
    Run { waits: 1_000_000, waited: 0.25, ..run }.gives(&[("mutex", 2.0)]);
}

#[test]
fn a_busy_thread_or_a_busy_machine_is_a_limit() {
    let run = Run { threads: 1, waited: 0.001, running: 0.99, cpus: 8.0, ..SLEEPY };
    run.gives(&[("cpu", 1.0), ("mutex", 1.0)]);
    Run { running: 0.33, queued: 0.66, ..run }.gives(&[("cpu", 3.0), ("mutex", 1.0)]);
    Run { running: 0.01, ..run }.gives(&[("mutex", 1.0)]);
}

#[test]
fn waiting_for_clients_is_not_work() {
    let run = Run { threads: 16, waited: 0.15, running: 0.05, cpus: 64.0, ..SLEEPY };
    run.gives(&[("mutex", 1.2)]);
    let in_epoll = |it: &mut Usage| it.threads.values_mut().for_each(|it| it.idle_samples = 80);
    run.gives_with(in_epoll, &[("mutex", 4.3)]);
}

#[test]
fn a_lock_gains_nothing_while_the_gil_is_always_wanted() {
    let run = Run { running: 0.125, cpus: 4.0, ..SLEEPY };
    let wanted =
        |wanted| move |it: &mut Usage| _ = it.gils.insert(1, GilSamples { wanted, waiters: 99 });
    run.gives_with(wanted(99), &[("gil", 4.0), ("mutex", 1.0)]);
    run.gives_with(wanted(19), &[("mutex", 4.0), ("gil", 1.3)]);
}

#[test]
fn unexplained_sleeps_on_one_cpu_suggest_the_gil() {
    let run = Run { waits: 50, running: 0.125, ..SLEEPY };
    run.gives_with(|it| it.sleeps_under_gil = Some(2000), &[("gil", 2.0), ("mutex", 1.0)]);
    run.gives_with(|it| it.sleeps_under_gil = Some(800), &[("mutex", 2.0)]);
}
