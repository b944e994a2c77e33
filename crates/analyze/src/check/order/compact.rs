//! Takes back the room of dead locks, and loses no cycle, whatever requests come later.
//!
//! A dead lock can still matter as a *link*, if one thread could wait for it while another holds it
//! and asks for more; and as a *gate*, if it keeps two requests apart. One that is neither is
//! forgotten. The rest fall into groups that share requests, and of groups that are alike but for
//! their dead locks, a few stand for all.

use std::hash::Hash;

use foldhash::HashMap;
use petgraph::unionfind::UnionFind;

use super::{Access, Graph, Life, Node, Number, ancestors};

/// A lock with more pairs of an asker and a holder than this is taken to be a link.
const MOST_PAIRS: usize = 64;
/// What these leave undone waits for the next compaction.
const SWEEPS: usize = 8;

/// A dead lock, and the requests that name it.
#[derive(Default)]
struct Dead {
    askers: Vec<Number>,
    holders: Vec<Number>,
    is_no_link: bool,
    is_forgotten: bool,
}

struct Compaction<'a, L, S> {
    nodes: &'a [Node<L, S>],
    /// By lock.
    dead: Vec<Option<Dead>>,
    /// By node: whether it is a request that stays.
    stays: Vec<bool>,
}

impl<L: Clone + Eq + Hash, S: Clone + Eq + Hash> Graph<L, S> {
    /// Forgets what retired locks can no longer add to a cycle. Of cycles that are alike but for
    /// their retired locks, some are forgotten too.
    pub fn compact(&mut self) {
        let old = std::mem::take(self);
        let mut compaction = Compaction::new(&old);
        for sweep in 0..SWEEPS {
            // Each way, since a chain of dead locks comes apart from its ends.
            let last = old.locks.len().saturating_sub(1);
            let locks = (0..old.locks.len()).map(|at| if sweep % 2 == 0 { last - at } else { at });
            if locks.filter(|&lock| compaction.examine(lock)).count() == 0 {
                break;
            }
        }
        compaction.drop_twins();

        let mut is_needed = compaction.stays.clone();
        for (at, node) in old.nodes.iter().enumerate().rev() {
            if let Some(parent) = node.parent.filter(|_| is_needed[at]) {
                is_needed[parent as usize] = true;
            }
        }
        let mut moved: Vec<Option<Number>> = Vec::with_capacity(old.nodes.len());
        for (at, node) in old.nodes.iter().enumerate() {
            let parent = node.parent.and_then(|parent| moved[parent as usize]);
            if !is_needed[at] || compaction.dead(node.lock).is_some_and(|dead| dead.is_forgotten) {
                moved.push(parent);
                continue;
            }
            let new = self.node(parent, &node.used);
            self.locks[self.nodes[new as usize].lock as usize] = old.locks[node.lock as usize];
            if let Some(request) = node.request.filter(|_| compaction.stays[at]) {
                self.ask(new, request);
            }
            moved.push(Some(new));
        }
    }
}

impl<'a, L, S: Eq + Hash> Compaction<'a, L, S> {
    fn new(graph: &'a Graph<L, S>) -> Self {
        let nodes = &graph.nodes[..];
        let stays = Vec::from_iter(nodes.iter().map(|node| graph.is_request(node)));
        let mut dead =
            Vec::from_iter(graph.locks.iter().map(|&it| (it != Life::Alive).then(Dead::default)));
        for request in (0..nodes.len() as Number).filter(|&at| stays[at as usize]) {
            if let Some(dead) = &mut dead[nodes[request as usize].lock as usize] {
                dead.askers.push(request);
            }
            for held in ancestors(nodes, request) {
                if let Some(dead) = &mut dead[nodes[held as usize].lock as usize] {
                    dead.holders.push(request);
                }
            }
        }
        Self { nodes, dead, stays }
    }

    fn dead(&self, lock: Number) -> Option<&Dead> {
        self.dead[lock as usize].as_ref()
    }

    fn held(&self, request: Number) -> impl Iterator<Item = &'a Node<L, S>> + use<'a, L, S> {
        let nodes = self.nodes;
        ancestors(nodes, request).map(|node| &nodes[node as usize])
    }

    fn can_coincide(&self, one: Number, other: Number) -> bool {
        !self.held(one).any(|mine| {
            self.held(other).any(|theirs| {
                mine.lock == theirs.lock
                    && mine.used.access.min(theirs.used.access) == Access::Exclusive
            })
        })
    }

    /// Returns whether it learned anything.
    fn examine(&mut self, lock: usize) -> bool {
        let Some(mut dead) = self.dead[lock].take_if(|dead| !dead.is_forgotten) else {
            return false;
        };
        dead.askers.retain(|&request| self.stays[request as usize]);
        dead.holders.retain(|&request| self.stays[request as usize]);
        let Dead { askers, holders, .. } = &dead;
        let meets = |&asker| holders.iter().any(|&holder| self.can_coincide(asker, holder));
        let is_link = askers.len() * holders.len() > MOST_PAIRS || askers.iter().any(meets);
        let is_news = !is_link && !dead.is_no_link;
        if is_news {
            dead.is_no_link = true;
            dead.askers.drain(..).for_each(|request| self.stays[request as usize] = false);
            // A cycle comes to a request through one of its held locks.
            dead.holders.retain(|&request| {
                let stays = self.held(request).any(|held| {
                    held.lock as usize != lock
                        && self.dead(held.lock).is_none_or(|dead| !dead.is_no_link)
                });
                self.stays[request as usize] = stays;
                stays
            });
        }
        dead.is_forgotten = dead.is_no_link && dead.holders.len() < 2;
        self.dead[lock] = Some(dead);
        is_news
    }

    fn drop_twins(&mut self) {
        let is_kept = |lock| self.dead(lock).is_some_and(|dead| !dead.is_forgotten);
        let uses = |request: Number| {
            let all = [&self.nodes[request as usize]].into_iter().chain(self.held(request));
            all.filter(|node| self.dead(node.lock).is_none_or(|dead| !dead.is_forgotten))
        };
        let mut groups = UnionFind::<Number>::new(self.dead.len());
        let mut requests = Vec::new();
        for request in (0..self.nodes.len() as Number).filter(|&at| self.stays[at as usize]) {
            let mut dead = uses(request).map(|node| node.lock).filter(|&lock| is_kept(lock));
            if let Some(first) = dead.next() {
                dead.for_each(|lock| _ = groups.union(first, lock));
                requests.push((first, request));
            }
        }
        requests.iter_mut().for_each(|(lock, _)| *lock = groups.find_mut(*lock));
        requests.sort_unstable();

        // A dead lock goes by its rank in its group.
        let mut ranks: Vec<Option<usize>> = vec![None; self.dead.len()];
        let mut copies = HashMap::<_, usize>::default();
        let mut spare = Vec::new();
        for group in requests.chunk_by(|one, other| one.0 == other.0) {
            let (mut likeness, mut count) = (Vec::new(), 0);
            for &(_, request) in group {
                for Node { lock, used, .. } in uses(request) {
                    let rank = is_kept(*lock).then(|| {
                        *ranks[*lock as usize].get_or_insert_with(|| {
                            count += 1;
                            count
                        })
                    });
                    likeness.push(Some((rank.ok_or(lock), used.access, &used.stack)));
                }
                likeness.push(None);
            }
            let copies = copies.entry(likeness).or_default();
            *copies += 1;
            // A cycle may need each request from a copy of its own, to get past a gate.
            if *copies > group.len() {
                spare.extend(group.iter().map(|&(_, request)| request));
            }
        }
        spare.into_iter().for_each(|request| self.stays[request as usize] = false);
    }
}
