//! What each thread holds and waits for.
//!
//! A thread has a place only while it does either, so its exit needs no hook; the `rlock` command
//! frees what the dead leave. The place is found by the thread's id, so two copies of the library in
//! one process share it, and the child of a `fork` starts with nothing.

use rlock_core::sys::PID_BITS;

use super::labels::BRIEF_FRAMES;
use super::lock::What;
use super::tables::Word;

pub const THREADS: usize = 4096;
pub const LAST_THREAD_ID: u32 = (1 << PID_BITS) - 1;
/// Holds in a thread's place. For more it borrows blocks, which form a linked list.
const HOLDS: usize = 32;
const BLOCK_HOLDS: usize = 256;
const BLOCKS: usize = 512;
const MAX_BLOCKS_PER_THREAD: usize = 64;
const PROBES: usize = 4;
const ID_MASK: u64 = (1 << PID_BITS) - 1;

#[repr(C)]
pub struct Threads {
    /// From the low bits up: the thread's id, the process's, and part of the image. 0 is free.
    keys: [Word; THREADS],
    threads: [Thread; THREADS],
    /// 1 for a block in use. A thread gives its blocks back once they are all empty.
    borrowed: [Word; BLOCKS],
    blocks: [Block; BLOCKS],
}

#[repr(C)]
struct Block {
    /// The index of the thread's next block, plus one.
    next: Word,
    holds: [Hold; BLOCK_HOLDS],
}

/// Only its owner writes here, except that a thread which unlocks another's lock clears the hold.
#[repr(C, align(64))]
pub struct Thread {
    /// No hold from this one on is in use.
    pub top: Word,
    /// Locks that are held, and for which there was no room.
    pub overflow: Word,
    /// Its first block, plus one.
    block: Word,
    pub waiting: Waiting,
    pub retake: Retake,
    holds: [Hold; HOLDS],
}

#[repr(C)]
pub struct Waiting {
    /// When the wait began, or 0. Written last.
    pub since: Word,
    pub image: Word,
    pub address: Word,
    pub what: Word,
    pub stack: Word,
    pub has_time_out: Word,
    /// Whether it is taking a mutex again after a cond wait.
    pub is_retake: Word,
    /// As the wait began: the lock's owner, the runner of a `once`, or the target of a join; or 0.
    pub other_thread: Word,
    /// The lock's id, if the profile counts this thread among its waiters; otherwise 0.
    pub lock: Word,
    /// The label of where the lock was last taken, as the wait began.
    pub site: Word,
}

/// For the checker: the mutex without which a cond wait cannot return.
#[repr(C)]
pub struct Retake {
    /// [`Waiting::since`] of that wait. Written last.
    pub since: Word,
    pub address: Word,
    pub what: Word,
}

#[repr(C)]
pub struct Hold {
    /// 0 if this hold is not in use. Written last.
    pub what: Word,
    pub address: Word,
    pub depth: Word,
    /// The label of `frames`, or 0 until one is needed.
    pub label: Word,
    /// Return addresses, up to the first 0.
    pub frames: [Word; BRIEF_FRAMES],
}

impl Threads {
    #[inline]
    pub fn key(image: u64, process: u32, thread: u32) -> u64 {
        (image << PID_BITS | u64::from(process)) << PID_BITS | u64::from(thread)
    }

    /// The process and thread in a key.
    pub fn ids(key: u64) -> (u32, u32) {
        ((key >> PID_BITS & ID_MASK) as u32, (key & ID_MASK) as u32)
    }

    /// Threads with neighbouring ids get keys on different cache lines.
    #[inline]
    fn places(key: u64) -> impl Iterator<Item = usize> {
        (0..PROBES).map(move |probe| ((key & ID_MASK) as usize * 17 + probe * 1031) % THREADS)
    }

    #[inline]
    pub fn find(&self, key: u64) -> Option<&Thread> {
        Self::places(key).find(|&place| self.keys[place].get() == key).map(|at| &self.threads[at])
    }

    #[inline]
    pub fn claim(&self, key: u64) -> Option<&Thread> {
        self.find(key).or_else(|| {
            Self::places(key).find(|&at| self.keys[at].replace(0, key)).map(|at| &self.threads[at])
        })
    }

    /// Ends the thread's latest hold, if that is of this lock and is not nested. Returns whether it
    /// did. Most unlocks are such, and need no search.
    #[inline(always)]
    pub fn pop_hold(&self, thread: &Thread, address: u64) -> bool {
        let last = (thread.top.get() as usize).wrapping_sub(1);
        let is_it = |hold: &&Hold| {
            hold.address.get() == address && hold.what.get() != 0 && hold.depth.get() == 1
        };
        let Some(hold) = thread.holds.get(last).filter(is_it) else { return false };
        hold.what.set(0);
        thread.top.set(last as u64);
        if last == 0 || thread.holds[last - 1].what.get() == 0 {
            self.leave_if_idle(thread);
        }
        true
    }

    /// Gives up the place, unless the thread still holds or waits.
    #[inline]
    pub fn leave_if_idle(&self, thread: &Thread) {
        let mut top = thread.top.get() as usize;
        if top > HOLDS || thread.block.get() != 0 {
            top = self.trim_blocks(thread);
        }
        while (1..=HOLDS).contains(&top) && thread.holds[top - 1].what.get() == 0 {
            top -= 1;
        }
        thread.top.set(top as u64);
        if top == 0 && thread.overflow.get() == 0 && thread.waiting.since.get() == 0 {
            let offset = core::ptr::from_ref(thread).addr() - self.threads.as_ptr().addr();
            self.keys[offset / size_of::<Thread>()].set(0);
        }
    }

    /// Frees the place of a thread that has ended.
    pub fn evict(&self, thread: &Thread) {
        self.in_use(thread).for_each(|(hold, _)| hold.what.set(0));
        thread.overflow.set(0);
        thread.waiting.since.set(0);
        self.leave_if_idle(thread);
    }

    pub fn keys(&self) -> &[Word] {
        &self.keys
    }

    /// Every thread that has a place, with its key.
    pub fn all(&self) -> impl Iterator<Item = (u64, &Thread)> {
        self.keys.iter().map(Word::get).zip(&self.threads).filter(|&(key, _)| key != 0)
    }

    fn blocks(&self, thread: &Thread) -> impl Iterator<Item = &Block> + use<'_> {
        let follow = |link: &Word| self.blocks.get((link.get() as usize).wrapping_sub(1));
        let all = core::iter::successors(follow(&thread.block), move |block| follow(&block.next));
        all.take(MAX_BLOCKS_PER_THREAD)
    }

    /// Returns the thread's new top. If that is in its own place, gives the blocks back.
    #[cold]
    fn trim_blocks(&self, thread: &Thread) -> usize {
        let (top, mut beyond) = (thread.top.get() as usize, 0);
        for (start, block) in (HOLDS..top).step_by(BLOCK_HOLDS).zip(self.blocks(thread)) {
            let holds = &block.holds[..BLOCK_HOLDS.min(top - start)];
            let last = holds.iter().rposition(|hold| hold.what.get() != 0);
            beyond = last.map_or(beyond, |last| start + last + 1);
        }
        if beyond > 0 {
            return beyond;
        }
        let mut link = thread.block.take() as usize;
        while let Some(block) = self.blocks.get(link.wrapping_sub(1)) {
            let next = block.next.take() as usize;
            self.borrowed[link - 1].set(0);
            link = next;
        }
        top.min(HOLDS)
    }

    /// Each of the thread's holds, with its packed [`What`].
    #[inline]
    pub fn in_use<'a>(&'a self, thread: &'a Thread) -> impl Iterator<Item = (&'a Hold, u64)> {
        let top = thread.top.get() as usize;
        let more = (top > HOLDS).then_some(thread).into_iter().flat_map(move |thread| {
            self.blocks(thread).flat_map(|block| &block.holds).take(top - HOLDS)
        });
        thread.holds[..HOLDS.min(top)].iter().chain(more).filter_map(Hold::if_in_use)
    }

    pub fn held<'a>(&'a self, thread: &'a Thread) -> impl Iterator<Item = (&'a Hold, What)> {
        self.in_use(thread).filter_map(|(hold, what)| Some((hold, What::unpack(what)?)))
    }

    #[inline]
    pub fn hold_of<'a>(&'a self, thread: &'a Thread, address: u64) -> Option<(&'a Hold, u64)> {
        let Some(mut holds) = thread.in_use_if_few() else {
            return self.hold_among_many(thread, address);
        };
        holds.find(|(hold, _)| hold.address.get() == address)
    }

    #[cold]
    fn hold_among_many<'a>(&'a self, thread: &'a Thread, address: u64) -> Option<(&'a Hold, u64)> {
        self.in_use(thread).find(|(hold, _)| hold.address.get() == address)
    }

    /// A hold to fill in. Holds never move, because another thread may be clearing one.
    #[inline(always)]
    pub fn unused_hold<'a>(&'a self, thread: &'a Thread) -> Option<&'a Hold> {
        let own = thread.holds.iter().enumerate().find(|(_, hold)| hold.what.get() == 0);
        let (place, hold) = own.or_else(|| self.unused_hold_in_block(thread))?;
        thread.top.set(thread.top.get().max(place as u64 + 1));
        Some(hold)
    }

    #[cold]
    fn unused_hold_in_block(&self, thread: &Thread) -> Option<(usize, &Hold)> {
        let mut link = &thread.block;
        for start in (HOLDS..).step_by(BLOCK_HOLDS).take(MAX_BLOCKS_PER_THREAD) {
            if link.get() == 0 {
                let borrow = |word: &Word| word.get() == 0 && word.replace(0, 1);
                link.set(self.borrowed.iter().position(borrow)? as u64 + 1);
            }
            let block = self.blocks.get((link.get() as usize).wrapping_sub(1))?;
            if let Some(free) = (start..).zip(&block.holds).find(|(_, it)| it.what.get() == 0) {
                return Some(free);
            }
            link = &block.next;
        }
        None
    }
}

impl Thread {
    /// [`Threads::in_use`] in far fewer instructions, unless the thread has borrowed blocks.
    #[inline]
    pub fn in_use_if_few(&self) -> Option<impl Iterator<Item = (&Hold, u64)>> {
        Some(self.holds.get(..self.top.get() as usize)?.iter().filter_map(Hold::if_in_use))
    }
}

impl Hold {
    #[inline]
    fn if_in_use(&self) -> Option<(&Self, u64)> {
        Some((self, self.what.get())).filter(|&(_, what)| what != 0)
    }

    pub fn frames(&self) -> impl Iterator<Item = u64> {
        self.frames.iter().map(Word::get).take_while(|&frame| frame != 0)
    }
}
