//! The most time that a run could save if one kind of wait cost nothing. Times are in nanoseconds.
//!
//! Threads that wait at the same stack run the same code, and are called *peers*. Peers share their
//! work, so without the wait they finish in the part of their time that they spent working. Any
//! other group of threads may depend on them, so at each moment the group that loses most counts.

use std::collections::BTreeMap;
use std::ops::Range;

/// One thread that waited.
#[derive(Clone)]
pub(super) struct Waiter {
    /// The same for peers.
    pub group: usize,
    pub waits: f64,
    pub waited: f64,
    /// The time in `span` that it spent in no wait at all. Its other waits do not count as work,
    /// because they may be waits for a thread that this wait holds up.
    pub worked: f64,
    /// From the start of its first wait to the end of its last.
    pub span: Range<f64>,
}

/// `waited` is the sum over all threads. `held` is the time for which the lock was held, if known.
pub(super) fn most_saved(elapsed: f64, waited: f64, held: Option<f64>, waiters: &[Waiter]) -> f64 {
    if waiters.is_empty() {
        // The holder is the only thread that is known to work.
        return waited.min(elapsed * waited / (waited + held.unwrap_or(elapsed)).max(1.0));
    }
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    waiters.iter().for_each(|it| groups.entry(it.group).or_default().push(it));
    let rate = |peers: &Vec<&Waiter>| {
        let start = peers.iter().map(|it| it.span.start).fold(f64::MAX, f64::min);
        let end = peers.iter().map(|it| it.span.end).fold(start, f64::max);
        (saved_by_peers(peers, elapsed, held) / (end - start).max(1.0), start..end)
    };
    let mut rates = Vec::from_iter(groups.values().map(rate));
    rates.sort_by(|one, other| other.0.total_cmp(&one.0));
    let (mut saved, mut covered) = (0.0, 0.0);
    for (at, (rate, _)) in rates.iter().enumerate() {
        let (length, _) = overlay(rates[..=at].iter().map(|(_, span)| span));
        (saved, covered) = (saved + rate * (length - covered), length);
    }
    saved
}

fn saved_by_peers(peers: &[&Waiter], elapsed: f64, held: Option<f64>) -> f64 {
    let sum = |part: &dyn Fn(&Waiter) -> f64| peers.iter().map(|it| part(it)).sum::<f64>();
    let ((length, at_once), count) = (overlay(peers.iter().map(|it| &it.span)), peers.len() as f64);
    // A peer that is through early could have shared the work of the last, so that time is lost too.
    let absent = (at_once * length - sum(&|it| it.span.end - it.span.start)).max(0.0) / count;
    // A thread that waits more often serves more requests, and so weighs more.
    let (lost, worked) =
        (sum(&|it| it.waits * (it.waited + absent)), sum(&|it| it.waits * it.worked));
    // Nothing is gained while no thread waits.
    let saved = (length * lost / (lost + worked).max(1.0)).min(sum(&|it| it.waited));
    if count <= 2.0 * at_once {
        return saved;
    }
    // A thread for each request shows little work between its waits. But the holds are work, which
    // at best the waiters and one holder could share.
    saved.min(elapsed - held.unwrap_or(length) / (at_once + 1.0))
}

/// The time that any of `spans` covers, and the most that cover one moment.
fn overlay<'a>(spans: impl Iterator<Item = &'a Range<f64>>) -> (f64, f64) {
    let mut edges = Vec::from_iter(spans.flat_map(|it| [(it.start, 1), (it.end, -1)]));
    edges.sort_by(|one, other| one.0.total_cmp(&other.0).then(one.1.cmp(&other.1)));
    let (mut length, mut depth, mut deepest, mut last) = (0.0, 0, 0, 0.0);
    for (time, step) in edges {
        length += if depth > 0 { time - last } else { 0.0 };
        (depth, deepest, last) = (depth + step, deepest.max(depth + step), time);
    }
    (length, deepest.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    const RUN: f64 = 1e9;

    /// Times are shares of the run.
    fn waiter(group: usize, waited: f64, worked: f64, span: Range<f64>) -> Waiter {
        let span = span.start * RUN..span.end * RUN;
        Waiter { group, waits: 100.0, waited: waited * RUN, worked: worked * RUN, span }
    }

    /// To two decimals.
    fn gain(held: Option<f64>, waiters: &[Waiter]) -> f64 {
        let waited = waiters.iter().map(|it| it.waited).sum();
        let saved = most_saved(RUN, waited, held.map(|share| share * RUN), waiters);
        (100.0 * RUN / (RUN - saved)).round() / 100.0
    }

    #[test]
    fn peers_gain_the_share_of_their_time_that_they_wait() {
        assert_eq!(gain(None, &vec![waiter(0, 0.75, 0.25, 0.0..1.0); 8]), 4.0);
        assert_eq!(
            gain(None, &[waiter(0, 0.99, 0.01, 0.0..1.0), waiter(0, 0.01, 0.99, 0.0..1.0)]),
            2.0
        );
    }

    #[test]
    fn a_thread_with_another_job_does_not_lower_the_bound() {
        let mut threads = vec![waiter(0, 0.75, 0.25, 0.0..1.0); 8];
        threads.push(waiter(1, 0.01, 0.99, 0.0..1.0));
        assert_eq!(gain(None, &threads), 4.0);
    }

    #[test]
    fn spare_workers_do_not_lower_the_bound() {
        // Four clients keep one of sixteen workers in the lock, and three waiting for it.
        assert_eq!(gain(None, &vec![waiter(0, 3.0 / 16.0, 1.0 / 16.0, 0.0..1.0); 16]), 4.0);
    }

    #[test]
    fn nothing_is_gained_while_no_thread_waits() {
        assert_eq!(gain(None, &vec![waiter(0, 0.01, 0.001, 0.0..1.0); 2]), 1.02);
        assert_eq!(gain(None, &vec![waiter(0, 0.375, 0.125, 0.5..1.0); 4]), 1.6);
    }

    #[test]
    fn threads_that_take_one_turn_each_could_all_run_at_once() {
        assert_eq!(gain(None, &[0.25, 0.5, 0.75].map(|end| waiter(0, end, 0.0, 0.0..end))), 4.0);
    }

    #[test]
    fn the_savings_of_two_phases_add_up() {
        let phases = [waiter(0, 0.4, 0.1, 0.0..0.5), waiter(1, 0.4, 0.1, 0.5..1.0)];
        assert_eq!(gain(None, &phases), 5.0);
    }

    #[test]
    fn a_thread_for_each_request_gains_at_most_the_number_of_clients() {
        let request = |at: u32| f64::from(at / 7) / 16.0..f64::from(at / 7 + 1) / 16.0;
        let threads = Vec::from_iter((0..7 * 16).map(|at| waiter(0, 1.0 / 16.0, 0.0, request(at))));
        assert_eq!(gain(Some(1.0), &threads), 8.0);
    }

    #[test]
    fn with_no_threads_known_only_the_holds_count_as_work() {
        assert_eq!(most_saved(RUN, 3.0 * RUN, Some(RUN), &[]), 0.75 * RUN);
        assert_eq!(most_saved(RUN, 0.01 * RUN, Some(0.0), &[]), 0.01 * RUN);
    }
}
