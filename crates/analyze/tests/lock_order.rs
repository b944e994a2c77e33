//! Each word is a thread that takes its locks from left to right. A capital is a read lock, and
//! `?` makes the next one a trylock.

use std::collections::BTreeSet;

use petgraph::algo::is_cyclic_directed;
use petgraph::graphmap::DiGraphMap;
use rlock_analyze::check::order::{Acceptance, Access, Askers, Graph, Use};

fn graph(threads: &str, read: Access) -> Graph<char, ()> {
    let mut graph = Graph::new();
    for thread in threads.split(' ') {
        let (mut held, mut is_trylock) = (Vec::new(), false);
        for letter in thread.chars() {
            if letter == '?' {
                is_trylock = true;
                continue;
            }
            let access = if letter.is_uppercase() { read } else { Access::Exclusive };
            let wanted = Use { lock: letter.to_ascii_lowercase(), access, stack: () };
            if !is_trylock {
                graph.add(&held, wanted.clone());
            }
            held.push(wanted);
            is_trylock = false;
        }
    }
    graph
}

fn cycles_with(threads: &str, read: Access) -> Vec<String> {
    let graph = graph(threads, read);
    let found = graph.cycles();
    assert!(found.complete);
    found.cycles.iter().map(|cycle| cycle.iter().map(|edge| edge.held.lock).collect()).collect()
}

fn cycles(threads: &str) -> Vec<String> {
    cycles_with(threads, Access::Shared)
}

fn exclusive(lock: u32) -> Use<u32, ()> {
    Use { lock, access: Access::Exclusive, stack: () }
}

#[test]
fn inversions_are_found_once_each() {
    assert_eq!(cycles("ab ba ab ba"), ["ab"]);
    assert_eq!(cycles("ab bc ca"), ["abc"]);
    assert_eq!(cycles("ab bc ca xy yx"), ["xy", "abc"]);
    assert_eq!(cycles("ab bc ac ca"), ["ac"]);
    assert!(cycles("abc ac bc aa").is_empty());
}

#[test]
fn a_trylock_sets_no_order_but_its_lock_is_held() {
    assert!(cycles("ab b?a").is_empty());
    assert_eq!(cycles("?ab ?ba"), ["ab"]);
    assert_eq!(cycles("a?bc ca"), ["ac"]);
}

#[test]
fn an_outer_lock_excuses_only_what_it_always_excludes() {
    assert!(cycles("gab gba").is_empty());
    assert!(cycles("gab Gba").is_empty());
    assert!(cycles("gab bc gca").is_empty());
    assert_eq!(cycles("gab gba ba"), ["ab"]);
    assert_eq!(cycles("gab hba"), ["ab"]);
    assert_eq!(cycles("Gab Gba"), ["ab"]);
}

#[test]
fn readers_block_each_other_only_behind_writers() {
    assert!(cycles("AB BA").is_empty());
    assert!(cycles("Ab bA").is_empty());
    assert_eq!(cycles("Ab Ba"), ["ab"]);
    assert_eq!(cycles("aB bA"), ["ab"]);
    assert_eq!(cycles_with("AB BA", Access::SharedBehindWriters), ["ab"]);
}

#[test]
fn repeats_take_no_room() {
    assert_eq!(graph("ab ab ab abc abc", Access::Shared).size(), 3);
}

#[test]
fn a_ring_of_ten_thousand_is_found_beside_a_long_chain() {
    let mut graph = Graph::new();
    for lock in 0..30_000 {
        let next = if lock == 9_999 { 0 } else { lock + 1 };
        graph.add(&[exclusive(lock)], exclusive(next));
    }
    let found = graph.cycles();
    assert!(found.complete);
    assert_eq!(found.cycles.iter().map(Vec::len).collect::<Vec<_>>(), [10_000]);
}

/// Gives numbers below its argument.
fn random_numbers() -> impl FnMut(usize) -> usize {
    let mut state = 1u64;
    move |below| {
        state = state.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
        (state >> 33) as usize % below
    }
}

#[test]
fn the_cycles_of_random_transfers_are_all_found() {
    let (mut graph, mut random, mut rest) = (Graph::new(), random_numbers(), BTreeSet::new());
    for _ in 0..15_000 {
        let (from, to) = (random(3000) as u32, random(3000) as u32);
        let at = |lock| Use { lock, access: Access::Exclusive, stack: from };
        graph.add(&[at(from)], at(to));
        rest.insert((from, to));
    }
    let found = graph.cycles();
    assert!(found.complete);
    for cycle in &found.cycles {
        for (edge, next) in cycle.iter().zip(cycle.iter().cycle().skip(1)) {
            assert!(edge.wanted.lock == next.held.lock);
            assert!(rest.remove(&(edge.held.lock, edge.wanted.lock)));
        }
    }
    rest.retain(|(from, to)| from != to);
    assert!(!is_cyclic_directed(&DiGraphMap::<u32, ()>::from_edges(rest)));
}

#[test]
fn many_like_cycles_do_not_hide_one_from_another_place() {
    let mut graph = Graph::new();
    for pair in 0..2000 {
        let at = |lock, stack| Use { lock: (pair, lock), access: Access::Exclusive, stack };
        graph.add(&[at(0, "usual")], at(1, "usual"));
        graph.add(&[at(1, "usual")], at(0, if pair == 1999 { "rare" } else { "usual" }));
    }
    let cycles = graph.cycles().cycles;
    assert!(cycles.len() < 1000);
    assert!(cycles.iter().flatten().any(|edge| edge.wanted.stack == "rare"));
}

/// For each step of the one cycle: the word that it is shown from, and the threads that made it.
/// The last word is a second thread, and the others are the first.
fn askers(words: &str) -> Vec<(&str, Askers)> {
    let (mut graph, last) = (Graph::new(), words.matches(' ').count());
    for (at, word) in words.split(' ').enumerate() {
        let uses = word.chars().map(|lock| Use { lock, access: Access::Exclusive, stack: word });
        let uses = Vec::from_iter(uses);
        for (count, wanted) in uses.iter().enumerate() {
            graph.add_from(Askers::One((at == last).into()), 0, &uses[..count], wanted);
        }
    }
    graph.cycles().cycles[0].iter().map(|edge| (edge.wanted.stack, edge.askers)).collect()
}

#[test]
fn a_step_counts_every_thread_that_made_it() {
    let first = Askers::One(0);
    assert_eq!(askers("ab ba ac"), [("ab", first), ("ba", first)]);
    assert_eq!(askers("ab ba bca"), [("ab", first), ("bca", Askers::Several)]);
    // The outer lock keeps the second thread's request out of the cycle.
    assert_eq!(askers("gab ba gba"), [("gab", first), ("ba", Askers::Several)]);
}

#[test]
fn an_accepted_request_is_not_shown_as_a_second_threads() {
    let (mut graph, at) =
        (Graph::new(), |lock, stack| Use { lock, access: Access::Exclusive, stack });
    for (thread, held, wanted, stack) in [(0, 'a', 'b', 0), (0, 'b', 'a', 0), (1, 'a', 'b', 1)] {
        graph.add_from(Askers::One(thread), 0, &[at(held, stack)], &at(wanted, stack));
    }
    let by_stack = [Acceptance::New, Acceptance::Ignored];
    let found = graph.new_cycles(|used| used.stack, |edge| by_stack[edge.wanted.stack]);
    assert_eq!(Vec::from_iter(found.cycles[0].iter().map(|edge| edge.wanted.stack)), [0, 0]);
}

/// Takes `locks` one inside another.
fn nest(graph: &mut Graph<u32, ()>, locks: &[u32]) {
    let uses = Vec::from_iter(locks.iter().copied().map(exclusive));
    for (count, wanted) in uses.iter().enumerate() {
        graph.add_from(Askers::Several, 0, &uses[..count], wanted);
    }
}

#[test]
fn thousands_of_held_locks_take_room_in_proportion() {
    let mut graph = Graph::new();
    nest(&mut graph, &Vec::from_iter(0..2000));
    assert_eq!(graph.size(), 2000);
    nest(&mut graph, &[1999, 0]);
    let found = graph.cycles();
    assert_eq!((found.cycles.len(), found.complete), (1, true));
}

/// The cycles that are left, if the steps in `listed` have this standing.
fn unaccepted(threads: &str, listed: &str, acceptance: Acceptance) -> Vec<String> {
    let graph = graph(threads, Access::Shared);
    let found = graph.new_cycles(
        |used| used.lock as usize,
        |edge| {
            let step = String::from_iter([edge.held.lock, edge.wanted.lock]);
            if listed.contains(&step) { acceptance } else { Acceptance::New }
        },
    );
    found.cycles.iter().map(|cycle| cycle.iter().map(|edge| edge.held.lock).collect()).collect()
}

#[test]
fn an_accepted_cycle_hides_no_other() {
    assert!(unaccepted("ab ba", "ab ba", Acceptance::Known).is_empty());
    assert_eq!(unaccepted("ab ba", "ab", Acceptance::Known), ["ab"]);
    assert_eq!(unaccepted("ab ba bc ca", "ab ba", Acceptance::Known), ["bca"]);
    assert!(unaccepted("ab ba bc ca", "ab", Acceptance::Ignored).is_empty());
    assert_eq!(unaccepted("ab ba bc ca", "ba", Acceptance::Ignored), ["abc"]);
}

#[test]
fn one_cycle_settles_every_step_of_its_classes() {
    let (mut graph, mut random) = (Graph::new(), random_numbers());
    (0..2000).for_each(|_| nest(&mut graph, &[random(200) as u32, random(200) as u32]));
    for acceptance in [Acceptance::Known, Acceptance::Ignored] {
        let mut judged = 0;
        let found = graph.new_cycles(|_| 0, |_| (judged += 1, acceptance).1);
        assert_eq!((found.cycles.len(), found.complete, judged), (0, true, 2));
    }
}

#[test]
fn short_lived_locks_leave_nothing_behind() {
    type Life = fn(u32) -> Vec<Vec<u32>>;
    let lives: [Life; 5] = [
        |it| vec![vec![0, it]],
        |it| vec![vec![it, 0, 1], vec![it, 0, 2]],
        |it| vec![vec![0, it], vec![it, 1]],
        |it| vec![vec![0, it], vec![it, 0]],
        |it| vec![vec![0, it, it + 1]],
    ];
    for life in lives {
        let mut graph = Graph::new();
        for lock in 10..2000 {
            life(lock).iter().for_each(|locks| nest(&mut graph, locks));
            graph.retire(&lock);
            if lock % 100 == 99 {
                graph.compact();
                assert!(graph.size() < 20, "{:?}: {}", life(10), graph.size());
            }
        }
    }
}

#[test]
fn a_retired_lock_counts_for_all_its_uses() {
    let mut graph = Graph::new();
    (1..100).for_each(|outer| nest(&mut graph, &[outer, 0]));
    graph.retire(&0);
    graph.retire(&0);
    assert_eq!(graph.retired(), 99);
}

/// Whether some of `requests` can follow `path` and close a cycle, by trying every order.
fn closes(path: &mut Vec<usize>, requests: &[Vec<u32>]) -> bool {
    let held = |at: usize| &requests[at][..requests[at].len() - 1];
    let wanted = requests[path[path.len() - 1]].last().unwrap();
    held(path[0]).contains(wanted)
        || (0..requests.len()).any(|next| {
            let is_apart = |&at: &usize| held(at).iter().all(|lock| !held(next).contains(lock));
            held(next).contains(wanted) && path.iter().all(is_apart) && {
                path.push(next);
                (closes(path, requests), path.pop()).0
            }
        })
}

#[test]
fn compaction_neither_loses_nor_makes_a_cycle() {
    let mut random = random_numbers();
    let mut answers = BTreeSet::new();
    for _ in 0..5000 {
        let (mut graph, mut requests, mut alive) = (Graph::new(), Vec::new(), [0, 1, 2, 3, 4]);
        for fresh in 5..5 + random(12) as u32 {
            let mut locks = alive.to_vec();
            let locks =
                Vec::from_iter((0..2 + random(2)).map(|_| locks.remove(random(locks.len()))));
            nest(&mut graph, &locks);
            requests.extend((2..=locks.len()).map(|count| locks[..count].to_vec()));
            graph.retire(&std::mem::replace(&mut alive[2 + random(3)], fresh));
            if random(2) == 0 {
                graph.compact();
            }
        }
        let expected = (0..requests.len()).any(|first| closes(&mut vec![first], &requests));
        assert_eq!(!graph.cycles().cycles.is_empty(), expected, "{requests:?}");
        answers.insert(expected);
    }
    assert_eq!(answers.len(), 2);
}

#[test]
fn like_gates_that_have_died_still_let_a_ring_through() {
    let mut graph = Graph::new();
    for gate in 10..20 {
        [[gate, 0, 1], [gate, 1, 2], [gate, 2, 0]].iter().for_each(|it| nest(&mut graph, it));
        graph.retire(&gate);
    }
    graph.compact();
    assert_eq!(graph.cycles().cycles.len(), 1);
}
