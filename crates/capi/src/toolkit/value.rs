//! A whole struct, accessed at once.

use core::slice;

use libc::{EAGAIN, EINVAL, ENODATA, ENOMEM, c_int, c_void};
use rlock_core::toolkit::{AtomicBytes, BytesError};

use super::put;
use crate::args::code;
use crate::hooks::sanitizers::{self, Order};

/// Holds a whole struct, for the threads of one process. Zero bytes are an empty one. The first
/// store fixes the size; any other `size`, or 0, gives EINVAL. An error changes nothing.
#[repr(C)]
pub struct rlock_value_t {
    private_words: [u64; 8],
}

fits!(AtomicBytes, rlock_value_t);

fn error(error: BytesError) -> c_int {
    match error {
        BytesError::Empty => ENODATA,
        BytesError::Size => EINVAL,
        BytesError::NoMemory => ENOMEM,
    }
}

/// # Safety
/// `data` is null, or valid for `size` bytes if that size is possible at all.
unsafe fn bytes<'a>(data: *const c_void, size: usize) -> Option<&'a [u8]> {
    // SAFETY: the caller's promise.
    (!data.is_null() && size <= isize::MAX as usize)
        .then(|| unsafe { slice::from_raw_parts(data.cast(), size) })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_value_init(value: *mut rlock_value_t) -> c_int {
    // SAFETY: the crate's rule for pointers.
    unsafe { put(value, core::mem::zeroed()) }
}

/// Frees what the first store allocated, and leaves the value empty.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_value_destroy(value: *mut rlock_value_t) -> c_int {
    if value.is_null() {
        return EINVAL;
    }
    // SAFETY: the crate's rule for pointers, and no other thread uses a value being destroyed.
    drop(unsafe { value.cast::<AtomicBytes>().replace(AtomicBytes::new()) });
    0
}

/// Copies the value to `out`. ENODATA if it is empty.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_value_load(
    value: *mut rlock_value_t,
    out: *mut c_void,
    size: usize,
) -> c_int {
    let value = object!(value, AtomicBytes);
    if out.is_null() {
        return EINVAL;
    }
    sanitizers::always(value, Order::Acquire, move || {
        // SAFETY: the crate's rule for pointers.
        unsafe { value.load_raw(out.cast(), size) }.map_or_else(error, |()| 0)
    })
}

/// Only the first store allocates, and it can give ENOMEM.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_value_store(
    value: *mut rlock_value_t,
    desired: *const c_void,
    size: usize,
) -> c_int {
    let value = object!(value, AtomicBytes);
    // SAFETY: the crate's rule for pointers.
    let Some(desired) = (unsafe { bytes(desired, size) }) else { return EINVAL };
    sanitizers::always(value, Order::Release, move || {
        value.store(desired).map_or_else(error, |()| 0)
    })
}

/// Stores `desired`, and copies the value before it to `old`, which may be the same buffer.
/// ENODATA, with nothing stored, if the value is empty.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_value_swap(
    value: *mut rlock_value_t,
    desired: *const c_void,
    old: *mut c_void,
    size: usize,
) -> c_int {
    let value = object!(value, AtomicBytes);
    if desired.is_null() || old.is_null() {
        return EINVAL;
    }
    sanitizers::always(value, Order::Both, move || {
        // SAFETY: the crate's rule for pointers.
        unsafe { value.swap_raw(desired.cast(), old.cast(), size) }.map_or_else(error, |()| 0)
    })
}

/// Stores `desired` if the value has the bytes of `expected`, padding included; EAGAIN if not.
/// `expected` may be NULL, which matches an empty value.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_value_cas(
    value: *mut rlock_value_t,
    expected: *const c_void,
    desired: *const c_void,
    size: usize,
) -> c_int {
    let value = object!(value, AtomicBytes);
    // SAFETY: the crate's rule for pointers.
    let (expected, desired) = unsafe { (bytes(expected, size), bytes(desired, size)) };
    let Some(desired) = desired else { return EINVAL };
    sanitizers::always(value, Order::Both, move || {
        value.cas(expected, desired).map_or_else(error, |stored| code(stored, EAGAIN))
    })
}
