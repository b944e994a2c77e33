//! The time of each core's next event, in a tournament tree that keeps the earliest at its root.

use crate::machine::Time;

/// The time of a slot that has no event.
pub const NEVER: Time = Time::MAX >> SLOT_BITS;
/// An entry has a time in its high bits and a slot in these low ones, so ties go to the lower slot.
const SLOT_BITS: u32 = 8;

pub struct Agenda {
    /// The children of entry `i` are `2i` and `2i + 1`. The second half holds the slots.
    tree: Vec<u64>,
}

impl Agenda {
    pub fn new(slots: usize) -> Self {
        assert!(slots <= 1 << SLOT_BITS);
        Self { tree: vec![NEVER << SLOT_BITS; 2 * slots.next_power_of_two()] }
    }

    pub fn first(&self) -> Time {
        self.tree[1] >> SLOT_BITS
    }

    pub fn get(&self, slot: usize) -> Time {
        self.tree[self.tree.len() / 2 + slot] >> SLOT_BITS
    }

    pub fn set(&mut self, slot: usize, time: Time) {
        let (mut at, mut entry) = (self.tree.len() / 2 + slot, time << SLOT_BITS | slot as u64);
        while at > 1 {
            self.tree[at] = entry;
            entry = entry.min(self.tree[at ^ 1]);
            at /= 2;
        }
        self.tree[1] = entry;
    }

    /// Brings a slot's event forward, unless it is sooner already.
    pub fn hasten(&mut self, slot: usize, time: Time) {
        if time < self.get(slot) {
            self.set(slot, time);
        }
    }

    pub fn pop(&mut self) -> Option<(Time, usize)> {
        let (time, slot) = (self.first(), self.tree[1] as usize % (1 << SLOT_BITS));
        (time != NEVER).then(|| {
            self.set(slot, NEVER);
            (time, slot)
        })
    }
}
