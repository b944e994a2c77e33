//! What a memory access costs, as cache lines move between cores.
//!
//! A cache line has one owner or many readers. A core that lacks it joins the line's queue, and transfers
//! are served in turn, except that readers overlap. Halfway through a transfer the last holder
//! loses the line and the access takes effect. Until then that holder can go on using it.

use rlock_core::sys::Access;

use super::scheduler;
use super::state::{LineId, World, catch_up, world};
use crate::machine::{HIT, NEXT_READER, PREFETCH_DEPTH, Time};

/// An access by a lock or a workload, which may be preempted first.
pub fn access(address: usize, access: Access) {
    scheduler::preemption_point();
    let mut w = world();
    let (core, thread, line) = (w.core, w.thread, w.caches.line_at(address));
    let predicted = w.cores[core].prefetcher.predicts(address, access);
    drop(w);
    let stall = touch(line, access, predicted);

    let mut w = world();
    if access == Access::Load && stall == 0 {
        return w.threads[thread].poll.note_load(line);
    }
    w.threads[thread].poll.end();
    let overlap = &mut w.cores[core].overlap;
    *overlap = if access == Access::Store { *overlap + stall } else { 0 };
}

/// A plain read and write of guarded data, whose result the thread needs before it goes on.
pub fn update<T>(place: &T) {
    access(std::ptr::from_ref(place).addr(), Access::Store);
    let mut w = world();
    let core = w.core;
    w.cores[core].overlap = 0;
}

/// Returns at the moment when the access takes effect, with the clock at the moment when it ends.
/// The result is the time spent waiting for the line.
pub fn touch(line: LineId, access: Access, prefetched: bool) -> Time {
    let writes = access != Access::Load;
    let mut w = world();
    w.tally.steps += 1;
    let cost = if access == Access::Exchange { w.machine.processor.exchange } else { HIT };
    // Nobody has asked for the line, and a request that is yet to be made cannot arrive so soon.
    let is_safe = w.caches.lines[line].queued == 0 && w.now < w.agenda.first() + w.machine.near / 2;
    if !(is_safe && w.caches.lines[line].holders.allow(w.core, writes)) {
        drop(w);
        catch_up();
        w = world();
    }
    let asked = w.now;
    if !w.caches.lines[line].holders.allow(w.core, writes) {
        let (effect, arrival) = w.request(line, writes, prefetched);
        w.now = effect;
        drop(w);
        catch_up();
        w = world();
        w.hand_over(line, writes);
        w.now = arrival;
    }
    w.now += cost;
    w.now - cost - asked
}

impl World {
    /// Joins the line's queue. Returns when the access takes effect, and when the line arrives.
    fn request(&mut self, id: LineId, writes: bool, prefetched: bool) -> (Time, Time) {
        let (core, node) = (self.core, self.cores[self.core].node);
        let others = self.caches.lines[id].eventual.cores & !(1 << core);
        // A writer waits for the furthest copy to go. A reader takes the nearest.
        let is_far = if writes { others & !node != 0 } else { others & node == 0 };
        let latency = match (others, is_far) {
            (0, _) => 0,
            (_, false) => self.vary(self.machine.near),
            (_, true) => self.vary(self.machine.far),
        };
        let latency = if prefetched { latency / PREFETCH_DEPTH } else { latency };
        self.caches.transfers += u64::from(others != 0);

        let line = &mut self.caches.lines[id];
        let start = self.now.max(if writes { line.next_write } else { line.next_read });
        let arrival = start + latency;
        line.next_read = if writes || line.eventual.owned { arrival } else { start + NEXT_READER };
        line.next_write = line.next_write.max(arrival);
        line.eventual.admit(core, writes);
        line.queued += 1;
        (start + latency / 2, arrival)
    }

    fn hand_over(&mut self, id: LineId, writes: bool) {
        let line = &mut self.caches.lines[id];
        let losers = line.holders.cores & !(1 << self.core);
        line.holders.admit(self.core, writes);
        line.queued -= 1;
        if writes {
            self.alert_pollers(id, losers);
        }
    }
}
