//! Who holds each cache line, and what an access to it costs.
//!
//! A line has one owner or many readers. A core that lacks it joins the line's queue, and transfers
//! are served in turn, except that readers overlap. Halfway through a transfer the last holder
//! loses the line and the access takes effect. Until then that holder can go on using it.

use rlock_core::sys::Access;
use rustc_hash::FxHashMap;

use super::{World, catch_up, scheduler, world};
use crate::machine::{Cores, HIT, NEXT_READER, PREFETCH_DEPTH, Time};

const LINE_BITS: u32 = 6;
/// The widest step, in lines, that a prefetcher follows.
const WIDEST_STRIDE: usize = 4;

#[derive(Clone, Copy, Default)]
struct Holders {
    cores: Cores,
    /// Whether the one holder may write.
    owned: bool,
}

impl Holders {
    fn allow(&self, core: usize, writes: bool) -> bool {
        self.cores >> core & 1 != 0 && (self.owned || !writes)
    }

    fn admit(&mut self, core: usize, writes: bool) {
        let others = if writes { 0 } else { self.cores };
        *self = Self { cores: others | 1 << core, owned: others == 0 };
    }
}

#[derive(Default)]
struct Line {
    holders: Holders,
    /// The holders once the queue has been served, and its length.
    eventual: Holders,
    queued: u32,
    /// When a transfer to a reader, or to a writer, can next start.
    next_read: Time,
    next_write: Time,
}

/// An index into [`Caches::lines`].
pub type LineId = usize;

#[derive(Default)]
pub struct Caches {
    ids: FxHashMap<usize, LineId>,
    lines: Vec<Line>,
    pub transfers: u64,
}

impl Caches {
    fn id(&mut self, number: usize) -> LineId {
        *self.ids.entry(number).or_insert_with(|| {
            self.lines.push(Line::default());
            self.lines.len() - 1
        })
    }

    /// A line that no address of the program's is in, for the kernel.
    pub fn kernel_line(&mut self) -> LineId {
        self.lines.push(Line::default());
        self.lines.len() - 1
    }

    pub fn line_at(&mut self, address: usize) -> LineId {
        self.id(address >> LINE_BITS)
    }

    pub fn is_readable(&self, line: LineId, core: usize) -> bool {
        self.lines[line].holders.allow(core, false)
    }
}

/// Notices a core loading its way through an array.
#[derive(Default)]
pub struct Prefetcher {
    last: usize,
    stride: usize,
}

impl Prefetcher {
    /// Whether this access is at least the third load of a scan.
    fn foresaw(&mut self, address: usize, access: Access) -> bool {
        let number = address >> LINE_BITS;
        let stride = number.wrapping_sub(self.last);
        if stride == 0 {
            return false;
        }
        let is_scan = access == Access::Load && stride <= WIDEST_STRIDE;
        let foreseen = is_scan && stride == self.stride;
        *self = Self { last: number, stride: if is_scan { stride } else { 0 } };
        foreseen
    }
}

/// An access by a lock or a workload, which may be preempted first.
pub fn access(address: usize, access: Access) {
    scheduler::preemption_point();
    let mut w = world();
    let (core, thread, line) = (w.core, w.thread, w.caches.line_at(address));
    let foreseen = w.cores[core].prefetcher.foresaw(address, access);
    drop(w);
    let stall = touch(line, access, foreseen);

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
