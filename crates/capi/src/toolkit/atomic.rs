//! The exported atomics, for other languages and for function pointers.
//!
//! cbindgen cannot see these. The header gets its own from the templates `header/atomic_*.h`, and
//! `tests/toolkit/atomics.c` puts both through the same checks.

use libc::c_void;
use rlock_core::toolkit::Atomic;

/// Exports `rlock_atomic_NAME_OPERATION` as a call of `method`.
macro_rules! export {
    ($name:ident, $type:ty,
     $($operation:ident = $method:ident($($value:ident),*) -> $out:ty;)*) => {$(
        #[unsafe(export_name =
            concat!("rlock_atomic_", stringify!($name), "_", stringify!($operation)))]
        unsafe extern "C" fn $operation(p: *mut $type $(, $value: $type)*) -> $out {
            // SAFETY: the header requires an aligned variable that is only accessed atomically.
            unsafe { Atomic::from_ptr(p) }.$method($($value),*)
        }
    )*};
}

macro_rules! any_type {
    ($($name:ident: $type:ty),*) => {$(
        const _: () = {
            export! { $name, $type,
                load = load() -> $type;
                store = store(value) -> ();
                swap = swap(value) -> $type;
                cas = cas(expected, desired) -> bool;
                compare_exchange = compare_exchange(expected, desired) -> $type;
            }
        };
    )*};
}

macro_rules! integers {
    ($($name:ident: $type:ty),*) => {$(
        any_type!($name: $type);

        const _: () = {
            export! { $name, $type,
                add = add(amount) -> $type;
                fetch_add = fetch_add(amount) -> $type;
                and = fetch_and(mask) -> $type;
                or = fetch_or(mask) -> $type;
                min = fetch_min(value) -> $type;
                max = fetch_max(value) -> $type;
            }

            #[unsafe(export_name = concat!("rlock_atomic_", stringify!($name), "_update"))]
            unsafe extern "C" fn update(
                p: *mut $type,
                change: unsafe extern "C" fn($type, *mut c_void) -> $type,
                context: *mut c_void,
            ) -> $type {
                // SAFETY: as in `export`; the context is the callback's own.
                unsafe { Atomic::from_ptr(p).update(|old| change(old, context)) }
            }
        };
    )*};
}

integers!(i32: i32, i64: i64, u32: u32, u64: u64, uptr: usize);
any_type!(ptr: *mut c_void, bool: bool);
