//! The entries of the busiest pthread calls: those marked `INLINE` in `rlock-interpose`'s table.
//! Every other entry jumps through a pointer. These hold the fast path itself, which saves the jump.

use core::cell::UnsafeCell;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use libc::{c_int, c_void};
use rlock_interpose::{CallId, Family, Verdict};

use super::cond;
use super::mutex::Mutex;
use super::rwlock::RwLock;
use super::spin::Seen;
use crate::args::Timeout;
use crate::lock;
use crate::types::rlock_cond_t;

/// For each family: `usize::MAX` until rlock is known to serve it, then 0. One comparison with an
/// object's address catches both NULL and "not ours". Relaxed: the jump is right in any case.
static LIMITS: [AtomicUsize; Family::ALL.len()] = [const { AtomicUsize::new(usize::MAX) }; _];

/// Enables the fast paths of the families that rlock serves.
pub fn open(verdict: Verdict) {
    for family in Family::ALL.into_iter().filter(|&it| verdict.reason(it).enters_rlock()) {
        LIMITS[family as usize].store(0, Relaxed);
    }
}

#[cold]
fn cold() {}

macro_rules! entry {
    ($name:ident, $call:ident, |$this:ident: $type:ty| $body:expr) => {
        // Each entry starts a cache line, since its alignment can change its time by a tenth. Stable
        // Rust can align only a section.
        core::arch::global_asm!(
            concat!(".pushsection .text.", stringify!($name), ",\"ax\",%progbits"),
            ".balign 64",
            ".popsection"
        );
        #[unsafe(no_mangle)]
        #[unsafe(link_section = concat!(".text.", stringify!($name)))]
        unsafe extern "C" fn $name(object: *mut c_void) -> c_int {
            if object.addr() <= LIMITS[const { CallId::$call.family() as usize }].load(Relaxed) {
                cold();
                // SAFETY: the caller's argument goes on unchanged.
                return unsafe { rlock_interpose::target(CallId::$call)(object) };
            }
            // SAFETY: it is not null, and the crate's rule for pointers does the rest.
            let $this = unsafe { &*object.cast::<$type>() };
            $body
        }
    };
}

entry!(rlock_mutex_lock_compat, pthread_mutex_lock, |it: Mutex| it.lock());
entry!(rlock_mutex_unlock_compat, pthread_mutex_unlock, |it: Mutex| it.unlock());
entry!(rlock_mutex_trylock_compat, pthread_mutex_trylock, |it: Mutex| lock::lock(it, Timeout::Try));
entry!(rlock_cond_signal_compat, pthread_cond_signal, |it: UnsafeCell<rlock_cond_t>| {
    // SAFETY: it comes from a reference.
    unsafe { cond::signal(it.get()) }
});
entry!(rlock_rwlock_rdlock_compat, pthread_rwlock_rdlock, |it: RwLock| lock::read(
    it,
    Timeout::Never
));
entry!(rlock_rwlock_wrlock_compat, pthread_rwlock_wrlock, |it: RwLock| lock::lock(
    it,
    Timeout::Never
));
entry!(rlock_rwlock_unlock_compat, pthread_rwlock_unlock, |it: RwLock| lock::unlock(it));
entry!(rlock_spin_lock_compat, pthread_spin_lock, |it: Seen| lock::lock(it, Timeout::Never));
entry!(rlock_spin_unlock_compat, pthread_spin_unlock, |it: Seen| lock::unlock(it));
