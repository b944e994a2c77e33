//! The stacks of orders that came through the log, since the recording's table was crowded.

use std::sync::Arc;

use foldhash::HashMap;
use rlock_record::format::{LOGGED_STACK, NO_LABEL, image_of};

/// The most words that are kept: 64 MiB.
pub const MAX_WORDS: usize = 1 << 23;
/// Their numbers begin above every label.
const FIRST: u32 = 1 << u16::BITS;

#[derive(Default)]
pub struct LoggedStacks {
    /// Each is a layout, and then return addresses.
    stacks: HashMap<u32, Arc<[u64]>>,
    numbers: HashMap<Arc<[u64]>, u32>,
    /// The number of each stack whose order has not been read yet, by its position in the log.
    pending: HashMap<u64, u32>,
    /// How many numbers have been given out.
    count: u32,
    pub words: usize,
    pub has_dropped: bool,
}

impl LoggedStacks {
    pub fn note(&mut self, position: u64, stack: &[u64]) {
        if !self.numbers.contains_key(stack) && self.words + stack.len() <= MAX_WORDS {
            self.words += stack.len();
            let stack = Arc::<[u64]>::from(stack);
            self.numbers.insert(stack.clone(), FIRST + self.count);
            self.stacks.insert(FIRST + self.count, stack);
            self.count += 1;
        }
        self.pending.extend(self.numbers.get(stack).map(|&number| (position, number)));
    }

    /// The label or number that an order's word for its stack stands for.
    pub fn resolve(&mut self, word: u64) -> u32 {
        if word & LOGGED_STACK == 0 {
            return (word as u16).into();
        }
        let number = self.pending.remove(&(word & !LOGGED_STACK));
        self.has_dropped |= number.is_none();
        number.unwrap_or(NO_LABEL.into())
    }

    /// The layout and the return addresses. `None` for a label.
    pub fn get(&self, number: u32) -> Option<(u64, &[u64])> {
        let (layout, frames) = self.stacks.get(&number)?.split_first()?;
        Some((*layout, frames))
    }

    /// Each stack's number and image.
    pub fn images(&self) -> impl Iterator<Item = (u32, u64)> {
        self.stacks
            .iter()
            .map(|(&number, stack)| (number, stack.first().map_or(0, |&layout| image_of(layout))))
    }

    pub fn free(&mut self, number: u32) {
        if let Some(stack) = self.stacks.remove(&number) {
            self.words -= stack.len();
            self.numbers.remove(&stack);
        }
    }
}
