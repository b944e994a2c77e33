//! Finds out whether a lock is in shared memory, and gives it one identity in all processes.
//!
//! A process asks once for each page, and keeps the answer as the page's *home*: [`UNKNOWN`],
//! [`PRIVATE`], or the [`shared_address`] of its first byte. The preload library's wrappers for `mmap`
//! and its kin tell of each change, after which the process asks again.

use core::ffi::c_int;
use core::sync::atomic::Ordering::{Relaxed, Release};
use core::sync::atomic::{AtomicI32, AtomicU32};

use libc::{MAP_ANONYMOUS, MAP_FIXED, MAP_SHARED};
use rlock_core::sys::{FutexWord, wake_shared};

use crate::errno::keeping_errno;
use crate::format::{Answer, Index, Limit, Question, SharedMemory, Word, shared_address};
use crate::lock::Identity;
use crate::outside::{Entry, LOCKS, tables};
use crate::recorder::Recorder;
use crate::stack::Module;

const UNKNOWN: u64 = 0;
const PRIVATE: u64 = 1;
/// The smallest page size of any platform.
const PAGE: u64 = 4096;
/// A thread gives up after about ten seconds.
const POLL_NS: i64 = 10_000_000;
const MAX_POLLS: u32 = 1000;

/// The pages that have had a lock which could be shared, each by its address.
pub(crate) struct Pages {
    index: Index<LOCKS>,
    homes: [Word; LOCKS],
    /// The flags of all the shared mappings that the wrappers have seen. Relaxed: the program orders
    /// a mapping before its use.
    flags_seen: AtomicI32,
}

impl Pages {
    pub const fn empty() -> Self {
        let homes = [const { Word::zero() }; _];
        Self { index: Index::empty(), homes, flags_seen: AtomicI32::new(0) }
    }

    fn has_seen(&self, flag: c_int) -> bool {
        self.flags_seen.load(Relaxed) & flag != 0
    }

    /// Gives `visit` each page in a range, with its home.
    fn within(&self, start: u64, length: u64, visit: impl Fn(u64, &Word)) {
        let range = start - start % PAGE..start.saturating_add(length);
        let visit = |place| visit(self.index.key(place), &self.homes[place]);
        // A search for one page costs about as much as reading eight places in a row.
        if length / PAGE < LOCKS as u64 / 8 {
            range.step_by(PAGE as usize).filter_map(|page| self.index.find(page)).for_each(visit);
        } else {
            self.index.claimed().filter(|&at| range.contains(&self.index.key(at))).for_each(visit);
        }
    }
}

/// The changes to the address space. A range may be larger than what changed, unless it is a private
/// copy of a file.
impl Recorder {
    /// Comes before the call, since `malloc` may map private memory there at once. A private page
    /// keeps its home, so an allocator's calls cause no questions.
    pub fn will_unmap(self, start: u64, length: u64) {
        let pages = &tables().pages;
        if pages.has_seen(MAP_SHARED) {
            pages.within(start, length, |_, home| {
                if home.get() != PRIVATE {
                    home.set(UNKNOWN);
                }
            });
        }
    }

    /// `flags` are as for `mmap`.
    pub fn has_mapped(self, start: u64, length: u64, flags: c_int) {
        let pages = &tables().pages;
        if flags & MAP_SHARED != 0 {
            pages.flags_seen.fetch_or(flags, Relaxed);
            return pages.within(start, length, |_, home| home.set(UNKNOWN));
        }
        if flags & MAP_FIXED != 0 {
            self.will_unmap(start, length);
        }
        // A file's locks may be ready for use, so no `init` would tell them from the earlier ones.
        if flags & MAP_ANONYMOUS == 0 {
            pages.within(start, length, |page, _| tables().reset_identities(page..page + PAGE));
        }
    }

    /// A process-shared lock is being initialised. Without the wrappers, as in a static program, that
    /// is the only sign that its memory may be new.
    pub fn will_share(self, address: u64) {
        let pages = &tables().pages;
        if !pages.has_seen(MAP_SHARED) {
            pages.within(address, 1, |_, home| home.set(UNKNOWN));
        }
    }
}

impl Recorder {
    /// `None` for a lock in private memory.
    #[inline]
    pub(crate) fn shared_entry(self, address: u64) -> Option<Entry> {
        let (pages, offset) = (&tables().pages, address % PAGE);
        let home = &pages.homes[self.place_in(&pages.index, address - offset)?];
        let known = match home.get() {
            UNKNOWN => keeping_errno(|| self.find_home(address, home)),
            known => known,
        };
        let address = (known != PRIVATE).then(|| shared_address(known + offset))?;
        let SharedMemory { index, identities, .. } = &self.file.checker.shared_memory;
        let identity = Identity::in_word(&identities[self.place_in(index, address)?]);
        Some(Entry { address, identity })
    }

    #[cold]
    fn find_home(self, address: u64, home: &Word) -> u64 {
        let pages = &tables().pages;
        let is_static =
            !pages.has_seen(MAP_FIXED) && Module::containing(address as usize).is_some();
        let answer = if is_static { Answer::Private } else { self.ask(address - address % PAGE) };
        let (found, is_certain) = match answer {
            Answer::Private => (PRIVATE, true),
            Answer::Unknown => (PRIVATE, false),
            // What was mapped past the wrappers could be replaced in the same way.
            Answer::Shared(page) => (page, pages.has_seen(MAP_SHARED)),
        };
        if !is_certain {
            self.note_limit(Limit::SharedMemory);
        }
        home.set(found);
        found
    }

    fn ask(self, address: u64) -> Answer {
        let SharedMemory { is_closed, asked, questions, .. } = &self.file.checker.shared_memory;
        let mut question = None;
        for _ in (0..MAX_POLLS).take_while(|_| is_closed.get() == 0) {
            if question.is_none() {
                question = questions.iter().find(|it| it.ask(self.thread_key(), address));
                // Release: the `rlock` process, once it sees the count, sees the question.
                asked.fetch_add(1, Release);
                wake_shared(asked.address(), 1);
            }
            // With every slot in use, nothing ends this sleep early.
            sleep_while_asked(question.map_or(&AtomicU32::new(Question::ASKED), |it| &it.state));
            if let Some(answer) = question.and_then(Question::take_answer) {
                return answer;
            }
        }
        is_closed.set(1);
        Answer::Unknown
    }
}

/// The time-out is relative, since a sandbox may not let the program read the clock.
fn sleep_while_asked(state: &AtomicU32) {
    let time = libc::timespec { tv_sec: 0, tv_nsec: POLL_NS };
    // SAFETY: the kernel only reads the word and the time.
    unsafe { libc::syscall(libc::SYS_futex, state, libc::FUTEX_WAIT, Question::ASKED, &time) };
}
