//! The engine's results, errors and interruption. No test depends on speed.

use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use rlock_lab::{
    Error, Plan, Progress, RacePlan, Workload, algorithms, compare, compare_all, race,
};

const HOUR: Duration = Duration::from_secs(3600);

fn within_a_minute<T: Send + 'static>(test: impl FnOnce() -> T + Send + 'static) -> T {
    let (sender, receiver) = mpsc::channel();
    thread::spawn(move || sender.send(test()));
    receiver.recv_timeout(Duration::from_secs(60)).expect("it panicked, or is still running")
}

fn carry_on(_: Progress) -> ControlFlow<()> {
    Continue(())
}

fn plan(names: &[&str], threads: &[usize]) -> Plan {
    let mut plan = Plan::default();
    plan.algorithms = Some(names.iter().map(|&name| name.into()).collect());
    plan.threads = Some(threads.into());
    plan.time = Duration::from_millis(20);
    plan
}

fn race_plan(methods: &[&str], threads: usize, adds: u64) -> RacePlan {
    let mut plan = RacePlan::default();
    plan.methods = methods.iter().map(|&name| name.into()).collect();
    (plan.threads, plan.adds) = (threads, adds);
    plan
}

#[test]
fn every_algorithm_runs_and_no_sound_one_loses_an_update() {
    for workload in Workload::ALL {
        let mut plan = plan(&[], &[2, 5]);
        (plan.algorithms, plan.workload) = (None, workload);
        let rows = within_a_minute(move || compare(&plan, carry_on).unwrap().rows);
        let limited = algorithms().iter().filter(|algorithm| algorithm.max_threads.is_some());
        assert_eq!(rows.len(), 2 * algorithms().len() - limited.count());
        for row in rows {
            assert!(row.lost_updates == 0 || !row.algorithm.sound, "{row:?}");
            assert_eq!(row.per_thread.len(), row.threads);
            assert!(row.per_thread.iter().sum::<u64>() <= row.acquires);
        }
    }
}

#[test]
fn progress_rises_and_names_each_run() {
    let seen = within_a_minute(|| {
        let mut seen = Vec::new();
        let note = |progress| {
            seen.push(progress);
            Continue(())
        };
        assert!(!compare(&plan(&["tas", "go"], &[1, 2]), note).unwrap().interrupted);
        seen
    });
    assert!(seen.is_sorted_by_key(|progress| progress.fraction));
    assert!(seen.iter().all(|progress| progress.total == 4 && progress.fraction <= 1.0));
    let mut runs: Vec<_> = seen.iter().map(|run| (run.done, run.name, run.threads)).collect();
    runs.dedup();
    assert_eq!(runs, [(0, "tas", 1), (1, "go", 1), (2, "tas", 2), (3, "go", 2)]);
}

#[test]
fn an_interruption_keeps_the_complete_rows() {
    let stop = |progress: Progress| if progress.done == 1 { Break(()) } else { Continue(()) };
    let report = within_a_minute(move || compare(&plan(&["tas", "cas"], &[1]), stop).unwrap());
    assert!(report.interrupted);
    assert_eq!(Vec::from_iter(report.rows.iter().map(|row| row.algorithm.name)), ["tas"]);
}

#[test]
fn an_interruption_ends_a_collapsed_lock_and_long_work() {
    let stop = |progress: Progress| if progress.fraction > 0.0 { Break(()) } else { Continue(()) };
    for name in ["ticket-spin", "mcs", "two-phase", "queue"] {
        let mut plan = plan(&[name], &[200]);
        (plan.time, plan.one_cpu) = (HOUR, true);
        (plan.inside, plan.spin) = (Duration::from_secs(1), Duration::from_secs(1));
        assert!(within_a_minute(move || compare(&plan, stop).unwrap().interrupted));
    }
    let mut plan = race_plan(&["ticket-spin"], 16, 1 << 50);
    plan.time_limit = HOUR;
    assert!(within_a_minute(move || race(&plan, stop).unwrap().interrupted));
}

#[test]
fn a_bad_plan_is_refused_before_anything_runs() {
    fn never(_: Progress) -> ControlFlow<()> {
        panic!("something ran")
    }
    fn says(error: Error, part: &str) {
        assert!(matches!(&error, Error::Invalid(text) if text.contains(part)), "{error}");
    }
    let refused = |plan: Plan, part| says(compare(&plan, never).unwrap_err(), part);
    refused(plan(&["tas", "nope"], &[1]), "'nope'; choose from flag, dekker");
    refused(plan(&["tas"], &[1, 0]), "threads must be from 1");
    refused(plan(&["tas", "peterson"], &[2, 3]), "peterson serves 2 threads at most, not 3");
    refused(plan(&[], &[1]), "at least one");
    refused(plan(&["tas"], &[]), "at least one");
    for (insides, part) in [(&[Duration::ZERO, HOUR][..], "inside can be"), (&[], "at least one")] {
        let plans = plan(&["tas"], &[1]).sweep([Some(insides), None, None]);
        says(compare_all(&plans, never).unwrap_err(), part);
    }

    let refused = |plan: RacePlan, part| says(race(&plan, never).unwrap_err(), part);
    refused(race_plan(&["plain", "nope"], 2, 1), "choose from plain, atomic, cas-loop, flag");
    refused(race_plan(&["dekker"], 3, 1), "dekker serves 2");
    refused(race_plan(&["plain"], 0, 1), "threads must be from 1");
    refused(race_plan(&["plain"], 2, 0), "adds must be");
    refused(race_plan(&["plain"], 2, u64::MAX), "overflow");
    refused(race_plan(&[], 2, 1), "at least one");
}

#[test]
fn sound_methods_count_every_add() {
    let mut plan = race_plan(&["atomic", "cas-loop", "rlock", "go"], 4, 50_001);
    plan.time_limit = HOUR;
    let rows = within_a_minute(move || race(&plan, carry_on).unwrap().rows);
    assert_eq!(rows.len(), 4);
    for row in rows {
        assert!(row.sound && row.finished);
        assert_eq!((row.expected, row.counted, row.lost_updates), (200_004, 200_004, 0));
    }
}

#[test]
fn a_preempted_plain_add_always_loses_the_others_and_a_sound_one_never_does() {
    for (threads, one_cpu) in [(1, false), (2, true), (5, false)] {
        let mut plan = race_plan(&["plain", "atomic", "cas-loop", "tas", "rlock"], threads, 1);
        plan.one_cpu = one_cpu;
        let rows = within_a_minute(move || race(&plan, carry_on).unwrap().rows);
        let lost = Vec::from_iter(rows.iter().map(|row| row.lost_updates as usize));
        assert_eq!(lost, [threads - 1, 0, 0, 0, 0]);
    }
}

#[test]
fn every_thread_takes_part_in_a_run_that_is_shorter_than_a_time_slice() {
    let mut plan = plan(&["ticket-spin"], &[16]);
    (plan.time, plan.one_cpu) = (Duration::from_millis(1), true);
    // The first hold then lasts for the whole run, so no thread acquires twice.
    plan.inside = Duration::from_secs(1);
    let row = within_a_minute(move || compare(&plan, carry_on).unwrap().rows.remove(0));
    assert_eq!(row.acquires, 16);
}

#[test]
fn unsound_methods_lose_updates_sooner_or_later() {
    for method in ["plain", "flag"] {
        let mut plan = race_plan(&[method], 4, 1_000_000);
        plan.preempt = false;
        let mut rows =
            std::iter::repeat_with(move || race(&plan, carry_on).unwrap().rows.remove(0));
        let row = within_a_minute(move || rows.find(|row| row.lost_updates > 0).unwrap());
        assert!(!row.sound && row.counted + row.lost_updates == row.expected);
    }
}

#[test]
fn a_race_stops_at_its_time_limit() {
    let mut plan = race_plan(&["mcs"], 8, 1 << 50);
    plan.time_limit = Duration::from_millis(20);
    let row = within_a_minute(move || race(&plan, carry_on).unwrap().rows.remove(0));
    assert!(!row.finished);
    assert_eq!(row.counted, row.expected);
}
