//! Each word is a thread that takes its locks from left to right. A capital is a read lock.

use rlock_order::{Access, Graph, Patience, Use};

fn graph(threads: &str, read: Access) -> Graph<char, ()> {
    let mut graph = Graph::new();
    for thread in threads.split(' ') {
        let (mut held, mut patience) = (Vec::new(), Patience::Forever);
        for letter in thread.chars() {
            if letter == '?' {
                patience = Patience::GivesUp;
                continue;
            }
            let access = if letter.is_uppercase() { read } else { Access::Exclusive };
            let wanted = Use { lock: letter.to_ascii_lowercase(), access, stack: () };
            graph.add(&held, wanted.clone(), patience);
            held.push(wanted);
            patience = Patience::Forever;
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
    assert_eq!(graph("ab ab ab abc abc", Access::Shared).len(), 2);
}

#[test]
fn a_ring_of_a_thousand_is_found_beside_a_long_chain() {
    let mut graph = Graph::new();
    for lock in 0..50_000 {
        let next = if lock == 999 { 0 } else { lock + 1 };
        graph.add(&[exclusive(lock)], exclusive(next), Patience::Forever);
    }
    let found = graph.cycles();
    assert!(found.complete);
    assert_eq!(found.cycles.iter().map(Vec::len).collect::<Vec<_>>(), [1000]);
}
