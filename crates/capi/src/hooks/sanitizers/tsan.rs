//! ThreadSanitizer. It does not see the library's own accesses, except through libc's `memcpy`.

use libc::{c_int, c_uint};

use super::Hold;

const READ_LOCK: c_uint = 1 << 3;
const TRY_LOCK: c_uint = 1 << 4;
const TRY_LOCK_FAILED: c_uint = 1 << 5;

/// Preloaded, we may run inside the sanitizer's own `pthread_mutex_lock`, and announcing the lock
/// would count as taking it twice. So that copy announces only the order that a lock gives.
fn announces_locks() -> bool {
    !rlock_interpose::is_preload()
}

/// `c/tsan.c` fills this in. The sanitizer uses an address as a name, and never follows it.
#[repr(C)]
pub struct Tsan {
    pub acquire: extern "C" fn(usize),
    pub release: extern "C" fn(usize),
    create: extern "C" fn(usize, c_uint),
    destroy: extern "C" fn(usize, c_uint),
    pre_lock: extern "C" fn(usize, c_uint),
    post_lock: extern "C" fn(usize, c_uint, c_int),
    pre_unlock: extern "C" fn(usize, c_uint) -> c_int,
    post_unlock: extern "C" fn(usize, c_uint),
    pre_signal: extern "C" fn(usize, c_uint),
    post_signal: extern "C" fn(usize, c_uint),
}

unsafe extern "C" {
    static rlock_private_tsan: [usize; size_of::<Tsan>() / size_of::<usize>()];
}

fn flags(hold: Hold) -> c_uint {
    (if hold.is_shared { READ_LOCK } else { 0 }) | if hold.may_give_up { TRY_LOCK } else { 0 }
}

/// Readers release to a name of their own, which only writers acquire.
fn readers_of(lock: usize) -> usize {
    lock + 1
}

impl Tsan {
    pub fn find() -> Option<&'static Self> {
        // SAFETY: the loader wrote the table, and with no null in it, it is a `Tsan`.
        unsafe {
            let is_whole = rlock_private_tsan.iter().all(|&entry| entry != 0);
            is_whole.then(|| &*(&raw const rlock_private_tsan).cast())
        }
    }

    pub fn unchecked(&self, object: usize, call: &mut dyn FnMut()) {
        (self.pre_signal)(object, 0);
        call();
        (self.post_signal)(object, 0);
    }

    pub fn create(&self, lock: usize) {
        if announces_locks() {
            (self.create)(lock, 0);
        }
    }

    pub fn destroy(&self, lock: usize) {
        if announces_locks() {
            (self.destroy)(lock, 0);
        }
    }

    pub fn acquiring(&self, lock: usize, hold: Hold) {
        if announces_locks() {
            (self.pre_lock)(lock, flags(hold));
        }
    }

    pub fn acquired(&self, lock: usize, hold: Hold, is_held: bool) {
        if announces_locks() {
            (self.post_lock)(lock, flags(hold) | if is_held { 0 } else { TRY_LOCK_FAILED }, 0);
        } else if is_held {
            (self.acquire)(lock);
            if !hold.is_shared {
                (self.acquire)(readers_of(lock));
            }
        }
    }

    pub fn releasing(&self, lock: usize, is_shared: bool) {
        if announces_locks() {
            (self.pre_unlock)(lock, if is_shared { READ_LOCK } else { 0 });
        } else {
            (self.release)(if is_shared { readers_of(lock) } else { lock });
        }
    }

    pub fn released(&self, lock: usize, is_shared: bool) {
        if announces_locks() {
            (self.post_unlock)(lock, if is_shared { READ_LOCK } else { 0 });
        }
    }
}
