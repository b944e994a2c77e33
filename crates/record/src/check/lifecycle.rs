//! Logs each `fork`, and the locks that a thread holds when it ends.

use core::ffi::c_void;
use core::ptr::without_provenance;

use rlock_core::sys::thread_id;

use crate::format::{Event, Word, mix};
use crate::recorder::Recorder;

/// Only keys below this will do: glibc allocates memory for the values of the rest.
const STATIC_KEYS: libc::pthread_key_t = 32;
/// libc runs destructors in up to four rounds. The program's own may unlock, so ours waits.
const LAST_ROUND: usize = 4;

/// The key whose destructor tells of a thread's end, plus one.
static KEY: Word = Word::zero();
/// A cache of the threads that have set that key, by id. One that is evicted sets it again.
static ARMED: [Word; 1024] = [const { Word::zero() }; 1024];
/// A forking thread's key and the log's head, by a hash of `pthread_self`, which `fork` keeps.
static FORKS: [[Word; 2]; 64] = [const { [Word::zero(), Word::zero()] }; 64];

/// The log's head when this process was forked, or 0. An earlier fork may have had the same id, and
/// so the same keys for its threads.
pub(super) static FORKED_AT: Word = Word::zero();

/// Installs the handlers for `fork` and for a thread's end. Runs once, as a constructor.
pub(crate) fn install_handlers() {
    let mut key = 0;
    // SAFETY: libc drops the fork handlers if this library is unloaded, and `at_end` the key.
    unsafe {
        libc::pthread_atfork(Some(before_fork), None, Some(in_child));
        if libc::pthread_key_create(&mut key, Some(at_thread_exit)) == 0 {
            if key < STATIC_KEYS {
                KEY.set(u64::from(key) + 1);
            } else {
                libc::pthread_key_delete(key);
            }
        }
    }
}

extern "C" fn at_end() {
    if let Some(key) = KEY.take().checked_sub(1) {
        // SAFETY: our key.
        unsafe { libc::pthread_key_delete(key as _) };
    }
}

#[used]
#[unsafe(link_section = ".fini_array")]
static DESTRUCTOR: extern "C" fn() = at_end;

#[inline]
fn armed(thread: u32) -> &'static Word {
    &ARMED[thread as usize % ARMED.len()]
}

/// Makes sure that `at_thread_exit` will run when this thread ends.
#[inline]
pub(super) fn arm_exit_handler() {
    let thread = thread_id();
    if armed(thread).get() != u64::from(thread) {
        set_round(1);
    }
}

#[cold]
fn set_round(round: usize) {
    if let Some(key) = KEY.get().checked_sub(1) {
        // SAFETY: our key, whose value is only a number.
        unsafe { libc::pthread_setspecific(key as _, without_provenance(round)) };
        armed(thread_id()).set(thread_id().into());
    }
}

extern "C" fn at_thread_exit(round: *mut c_void) {
    armed(thread_id()).set(0);
    let Some(recorder) = Recorder::attached() else { return };
    if recorder.own_place().is_some() && round.addr() < LAST_ROUND {
        return set_round(round.addr() + 1);
    }
    recorder.note_thread_end();
}

/// The handlers here serve the process's own recorder. For any other, its user makes these calls.
impl Recorder {
    pub fn note_thread_end(self) {
        for (hold, what) in self.own_place().into_iter().flat_map(|it| self.file.threads.in_use(it))
        {
            let subject = [hold.address.get(), what, self.hold_label(hold).into()];
            self.log(Event::EndedHolding, subject, 0, []);
        }
    }

    /// In the child: the key of the thread that forked, and the log's head at the time.
    pub fn note_fork(self, (thread, time): (u64, u64)) {
        FORKED_AT.set(self.file.checker.log.head());
        self.log(Event::Forked, [thread, time, 0], 0, []);
    }
}

fn fork_slot() -> &'static [Word; 2] {
    // SAFETY: no preconditions.
    &FORKS[mix(0, unsafe { libc::pthread_self() } as u64) as usize % FORKS.len()]
}

extern "C" fn before_fork() {
    if let Some(recorder) = Recorder::attached() {
        let [thread, time] = fork_slot();
        thread.set(recorder.thread_key());
        time.set(recorder.file.checker.log.head());
    }
}

extern "C" fn in_child() {
    if let Some(recorder) = Recorder::attached() {
        let [thread, time] = fork_slot();
        recorder.note_fork((thread.get(), time.get()));
    }
}
