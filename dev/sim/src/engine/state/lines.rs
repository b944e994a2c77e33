//! Which cores hold each cache line, and each core's prefetcher.

use rlock_core::sys::Access;
use rustc_hash::FxHashMap;

use crate::machine::{Cores, Time};

const LINE_BITS: u32 = 6;
/// The widest step, in lines, that a prefetcher follows.
const WIDEST_STRIDE: usize = 4;

#[derive(Clone, Copy, Default)]
pub struct Holders {
    pub cores: Cores,
    /// Whether the one holder may write.
    pub owned: bool,
}

impl Holders {
    pub fn allow(&self, core: usize, writes: bool) -> bool {
        self.cores >> core & 1 != 0 && (self.owned || !writes)
    }

    pub fn admit(&mut self, core: usize, writes: bool) {
        let others = if writes { 0 } else { self.cores };
        *self = Self { cores: others | 1 << core, owned: others == 0 };
    }
}

#[derive(Default)]
pub struct Line {
    pub holders: Holders,
    /// The holders once the queue has been served, and its length.
    pub eventual: Holders,
    pub queued: u32,
    /// When a transfer to a reader, or to a writer, can next start.
    pub next_read: Time,
    pub next_write: Time,
}

/// An index into [`Caches::lines`].
pub type LineId = usize;

#[derive(Default)]
pub struct Caches {
    ids: FxHashMap<usize, LineId>,
    pub lines: Vec<Line>,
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
    pub fn predicts(&mut self, address: usize, access: Access) -> bool {
        let number = address >> LINE_BITS;
        let stride = number.wrapping_sub(self.last);
        if stride == 0 {
            return false;
        }
        let is_scan = access == Access::Load && stride <= WIDEST_STRIDE;
        let predicted = is_scan && stride == self.stride;
        *self = Self { last: number, stride: if is_scan { stride } else { 0 } };
        predicted
    }
}
