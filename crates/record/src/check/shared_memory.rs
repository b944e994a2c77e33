//! Finds out whether a lock is in shared memory, and gives it one identity in all processes.
//!
//! A process asks once for each lock, and keeps the answer as the lock's *home*: 0 until it is
//! known, [`PRIVATE`], or the lock's place in the recording's table plus [`FIRST_PLACE`].

use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{Acquire, Release};

use rlock_core::sys::{FutexWord, wake_shared};

use crate::errno::keeping_errno;
use crate::format::{Answer, Limit, Question, SharedMemory};
use crate::lock::Identity;
use crate::outside::{Entry, tables};
use crate::recorder::Recorder;
use crate::stack::Module;

const PRIVATE: u32 = 1;
const FIRST_PLACE: u32 = 2;
/// The smallest page size of any platform.
const PAGE_SHIFT: u32 = 12;
/// A thread gives up after about ten seconds.
const POLL_NS: i64 = 10_000_000;
const MAX_POLLS: u32 = 1000;

impl Recorder {
    /// `None` for a lock in private memory.
    #[inline]
    pub(crate) fn shared_entry(
        self,
        address: u64,
        home: &AtomicU32,
        is_pshared: bool,
    ) -> Option<Entry> {
        // Acquire, and Release below: a thread that has the place sees its key in the index.
        let mut known = home.load(Acquire);
        if known == 0 {
            known = keeping_errno(|| self.find_home(address, is_pshared));
            home.store(known, Release);
        }
        self.entry_in_recording(known.checked_sub(FIRST_PLACE)? as usize)
    }

    #[inline]
    fn entry_in_recording(self, place: usize) -> Option<Entry> {
        let SharedMemory { index, identities, .. } = &self.file.checker.shared_memory;
        Some(Entry {
            identity: Identity::in_word(identities.get(place)?),
            address: index.key(place),
        })
    }

    #[cold]
    fn find_home(self, address: u64, is_pshared: bool) -> u32 {
        let (page, pages) = (address >> PAGE_SHIFT, &tables().private_pages);
        let private_page = &pages[page as usize % pages.len()];
        // The page may have been unmapped since, so a process-shared lock is always looked up.
        if !is_pshared && private_page.get() == page {
            return PRIVATE;
        }
        private_page.replace(page, 0);
        let is_static = Module::containing(address as usize).is_some();
        match if is_static { Answer::Private } else { self.ask(address) } {
            Answer::Private => private_page.set(page),
            Answer::Unknown => self.note_limit(Limit::SharedMemory),
            Answer::Shared(address) => match self.file.checker.shared_memory.index.claim(address) {
                Some((place, _)) => return place as u32 + FIRST_PLACE,
                None => self.note_limit(Limit::Addresses),
            },
        }
        PRIVATE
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
