//! `librlock_preload.so`: the C interface under pthread's names.
//!
//! Most names are aliases, listed in `aliases.ld`. This file has the two calls that differ from
//! their twins, and `c/old_cond.c` has the obsolete condition variable.

#![cfg_attr(panic = "abort", no_std)]

use libc::{EBUSY, c_int};
use rlock_capi as _;
use rlock_core::RawSpinLock;

/// Unlike `rlock_spin_lock`, this reads zero as glibc does: a process without rlock may share it.
#[unsafe(no_mangle)]
pub extern "C" fn pthread_spin_lock(lock: &RawSpinLock) -> c_int {
    lock.lock_beside_glibc();
    0
}

#[unsafe(no_mangle)]
pub extern "C" fn pthread_spin_trylock(lock: &RawSpinLock) -> c_int {
    if lock.try_lock_beside_glibc() { 0 } else { EBUSY }
}
