//! Frees the nodes of dead (retired) locks, without losing a cycle that later requests could
//! complete.
//!
//! A dead lock can still matter in two ways. It is a *link* of a cycle if one thread could wait for
//! it while another holds it and asks for more. It is a *gate* if two requests both hold it, and so
//! cannot happen at once. A lock that is neither is forgotten. The rest form groups that share
//! requests, and of groups that differ only in their dead locks, a few are kept.

use std::hash::Hash;

use foldhash::HashMap;
use petgraph::unionfind::UnionFind;

use super::{Access, Graph, Index, Liveness, Node, ancestors};

/// A lock with more asker-holder pairs than this is assumed to be a link, without checking.
const MAX_PAIRS: usize = 64;
/// The most passes over the locks. What they leave waits for the next compaction.
const MAX_PASSES: usize = 8;

/// A dead lock, and the requests that name it.
#[derive(Default)]
struct Dead {
    askers: Vec<Index>,
    holders: Vec<Index>,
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
        for pass in 0..MAX_PASSES {
            // Alternate the direction, because a chain of dead locks can only be removed from its
            // ends.
            let last = old.locks.len().saturating_sub(1);
            let locks = (0..old.locks.len()).map(|at| if pass % 2 == 0 { last - at } else { at });
            if locks.filter(|&lock| compaction.examine(lock)).count() == 0 {
                break;
            }
        }
        compaction.drop_duplicate_groups();

        let mut is_needed = compaction.stays.clone();
        for (at, node) in old.nodes.iter().enumerate().rev() {
            if let Some(parent) = node.parent.filter(|_| is_needed[at]) {
                is_needed[parent as usize] = true;
            }
        }
        let mut moved: Vec<Option<Index>> = Vec::with_capacity(old.nodes.len());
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
        let mut dead = Vec::from_iter(
            graph.locks.iter().map(|&it| (it != Liveness::Alive).then(Dead::default)),
        );
        for request in (0..nodes.len() as Index).filter(|&at| stays[at as usize]) {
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

    fn dead(&self, lock: Index) -> Option<&Dead> {
        self.dead[lock as usize].as_ref()
    }

    fn held(&self, request: Index) -> impl Iterator<Item = &'a Node<L, S>> + use<'a, L, S> {
        let nodes = self.nodes;
        ancestors(nodes, request).map(|node| &nodes[node as usize])
    }

    /// Whether two threads could be at these two requests at once: no held lock excludes the other
    /// thread.
    fn can_coincide(&self, one: Index, other: Index) -> bool {
        !self.held(one).any(|mine| {
            self.held(other).any(|theirs| {
                mine.lock == theirs.lock
                    && [mine.used.access, theirs.used.access].contains(&Access::Exclusive)
            })
        })
    }

    /// If a dead lock is not a link, drops the requests that depended on it. Returns whether this
    /// call found that out.
    fn examine(&mut self, lock: usize) -> bool {
        let Some(mut dead) = self.dead[lock].take_if(|dead| !dead.is_forgotten) else {
            return false;
        };
        dead.askers.retain(|&request| self.stays[request as usize]);
        dead.holders.retain(|&request| self.stays[request as usize]);
        let Dead { askers, holders, .. } = &dead;
        let meets = |&asker| holders.iter().any(|&holder| self.can_coincide(asker, holder));
        let is_link = askers.len() * holders.len() > MAX_PAIRS || askers.iter().any(meets);
        let is_new = !is_link && !dead.is_no_link;
        if is_new {
            dead.is_no_link = true;
            dead.askers.drain(..).for_each(|request| self.stays[request as usize] = false);
            // A cycle enters a request through a held lock, so the request needs another that may
            // be a link.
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
        is_new
    }

    /// Drops surplus copies of groups that differ only in their dead locks.
    fn drop_duplicate_groups(&mut self) {
        let is_kept = |lock| self.dead(lock).is_some_and(|dead| !dead.is_forgotten);
        let uses = |request: Index| {
            let all = [&self.nodes[request as usize]].into_iter().chain(self.held(request));
            all.filter(|node| self.dead(node.lock).is_none_or(|dead| !dead.is_forgotten))
        };
        let mut groups = UnionFind::<Index>::new(self.dead.len());
        let mut requests = Vec::new();
        for request in (0..self.nodes.len() as Index).filter(|&at| self.stays[at as usize]) {
            let mut dead = uses(request).map(|node| node.lock).filter(|&lock| is_kept(lock));
            if let Some(first) = dead.next() {
                dead.for_each(|lock| _ = groups.union(first, lock));
                requests.push((first, request));
            }
        }
        requests.iter_mut().for_each(|(lock, _)| *lock = groups.find_mut(*lock));
        requests.sort_unstable();

        // To compare groups, number each dead lock by its first appearance in its group.
        let mut ranks: Vec<Option<usize>> = vec![None; self.dead.len()];
        let mut copies = HashMap::<_, usize>::default();
        let mut surplus = Vec::new();
        for group in requests.chunk_by(|one, other| one.0 == other.0) {
            let (mut key, mut count) = (Vec::new(), 0);
            for &(_, request) in group {
                for Node { lock, used, .. } in uses(request) {
                    let rank = is_kept(*lock).then(|| {
                        *ranks[*lock as usize].get_or_insert_with(|| {
                            count += 1;
                            count
                        })
                    });
                    key.push(Some((rank.ok_or(lock), used.access, &used.stack)));
                }
                key.push(None);
            }
            let copies = copies.entry(key).or_default();
            *copies += 1;
            // Keep as many copies as the group has requests: to avoid a shared gate, a cycle may
            // need each request from a different copy.
            if *copies > group.len() {
                surplus.extend(group.iter().map(|&(_, request)| request));
            }
        }
        surplus.into_iter().for_each(|request| self.stays[request as usize] = false);
    }
}
