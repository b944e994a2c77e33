//! The C interface: argument checks and error codes around the core.
//!
//! The Makefile builds this crate as a static library, and links `librlock.so` and
//! `librlock_preload.so` from that.
//! `include/rlock.h` is generated from it, doc comments included.
//!
//! # Safety
//! One rule covers every exported function: each pointer is null, or points to a live object of
//! its type that was zeroed or initialised. Null gives `EINVAL`.

// The shipped libraries abort on a panic, and carry no standard library.
#![cfg_attr(panic = "abort", no_std)]
#![allow(non_camel_case_types, clippy::missing_safety_doc)]

#[macro_use]
mod args;

mod catalogue;
/// cbindgen:ignore
mod hooks;
/// cbindgen:ignore
mod lock;
/// cbindgen:ignore
mod mappings;
mod names;
/// cbindgen:ignore
mod programs;
mod pthread;
mod small;
/// cbindgen:ignore
mod start;
mod toolkit;
pub mod types;
mod version;

/// cbindgen:ignore
#[cfg(panic = "abort")]
#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    // SAFETY: no preconditions.
    unsafe { libc::abort() }
}
