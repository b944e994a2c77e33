//! The objects and constants as C sees them. Each primitive's file has the layout behind its type.

use libc::c_int;

/// glibc made some objects wider on aarch64.
/// cbindgen:ignore
const WIDE: bool = cfg!(all(target_arch = "aarch64", target_env = "gnu"));
/// cbindgen:ignore
const RLOCK_PRIVATE_MUTEX_TAIL: usize = if WIDE { 3 } else { 2 };
/// cbindgen:ignore
const RLOCK_PRIVATE_ATTR_WORDS: usize = if WIDE { 2 } else { 1 };

/// The tuned mutex alone, with no attributes, for the threads of one process.
#[repr(C, align(8))]
pub struct rlock_futex_mutex_t {
    private_word: u32,
    private_spinners: u8,
    private_flags: u8,
    private_uses: u16,
}

/// The twin of pthread_mutex_t.
#[repr(C)]
pub struct rlock_mutex_t {
    private_lock: rlock_futex_mutex_t,
    private_owner: u32,
    private_users: u32,
    private_kind: c_int,
    private_requests: u32,
    private_reserved: [u64; RLOCK_PRIVATE_MUTEX_TAIL],
}

/// The twin of pthread_cond_t.
#[repr(C)]
pub struct rlock_cond_t {
    private_words: [u64; 6],
}

/// The twin of pthread_rwlock_t.
#[repr(C)]
pub struct rlock_rwlock_t {
    private_words: [u64; 6],
    private_kind: c_int,
}

/// The twin of pthread_barrier_t.
#[repr(C)]
pub struct rlock_barrier_t {
    private_words: [u64; 4],
}

/// spin_lock_t. Zero bytes are free, and it works across processes.
#[repr(C)]
pub struct rlock_small_spin_t {
    private_word: c_int,
}

/// A lock that serves in order of arrival, for the threads of one process.
#[repr(C)]
pub struct rlock_ticket_lock_t {
    private_state: u32,
    private_moved: u32,
    private_queue: u64,
}

/// The twin of pthread_once_t.
pub type rlock_once_t = c_int;

/// cbindgen:ignore
pub type rlock_spinlock_t = c_int;

#[repr(C)]
pub struct rlock_mutexattr_t {
    private_words: [c_int; RLOCK_PRIVATE_ATTR_WORDS],
}

#[repr(C)]
pub struct rlock_condattr_t {
    private_words: [c_int; RLOCK_PRIVATE_ATTR_WORDS],
}

/// cbindgen:ignore
pub type rlock_rwlockattr_t = libc::pthread_rwlockattr_t;

#[repr(C)]
pub struct rlock_barrierattr_t {
    private_words: [c_int; RLOCK_PRIVATE_ATTR_WORDS],
}

fits!(libc::pthread_mutexattr_t, rlock_mutexattr_t, libc::pthread_mutexattr_t);
fits!(libc::pthread_condattr_t, rlock_condattr_t, libc::pthread_condattr_t);
fits!(libc::pthread_barrierattr_t, rlock_barrierattr_t, libc::pthread_barrierattr_t);

pub const RLOCK_MUTEX_NORMAL: c_int = 0;
pub const RLOCK_MUTEX_RECURSIVE: c_int = 1;
pub const RLOCK_MUTEX_ERRORCHECK: c_int = 2;
pub const RLOCK_MUTEX_ADAPTIVE_NP: c_int = 3;
pub const RLOCK_MUTEX_STALLED: c_int = 0;
pub const RLOCK_MUTEX_ROBUST: c_int = 1;
pub const RLOCK_PRIO_NONE: c_int = 0;
pub const RLOCK_PRIO_INHERIT: c_int = 1;
pub const RLOCK_PRIO_PROTECT: c_int = 2;
pub const RLOCK_PROCESS_PRIVATE: c_int = 0;
pub const RLOCK_PROCESS_SHARED: c_int = 1;
pub const RLOCK_RWLOCK_PREFER_READER_NP: c_int = 0;
/// Behaves as RLOCK_RWLOCK_PREFER_READER_NP, as it does in glibc.
pub const RLOCK_RWLOCK_PREFER_WRITER_NP: c_int = 1;
pub const RLOCK_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP: c_int = 2;
pub const RLOCK_BARRIER_SERIAL_THREAD: c_int = -1;
