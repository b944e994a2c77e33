//! libc's own lock functions, for the process-shared, robust and priority objects left to it.

/// Otherwise it is musl.
/// cbindgen:ignore
pub const GLIBC: bool = cfg!(target_env = "gnu");

/// libc's function of this name, as a pointer of the given type.
#[cfg(not(feature = "interposed"))]
macro_rules! libc_fn {
    ($name:ident($($type:ty),*)) => {{
        #[allow(clashing_extern_declarations)]
        unsafe extern "C" {
            fn $name($(_: $type),*) -> libc::c_int;
        }
        $name as unsafe extern "C" fn($($type),*) -> libc::c_int
    }};
}

/// libc's function of this name, as a pointer of the given type. The name itself is ours here,
/// so the function has to be looked up.
#[cfg(feature = "interposed")]
macro_rules! libc_fn {
    ($name:ident($($type:ty),*)) => {{
        type Function = unsafe extern "C" fn($($type),*) -> libc::c_int;
        let address = crate::behind::find(const { crate::behind::position(stringify!($name)) });
        #[allow(unused_unsafe)]
        // SAFETY: the caller spells out the function's signature.
        let function = unsafe { core::mem::transmute::<*mut libc::c_void, Function>(address) };
        function
    }};
}

/// Calls libc's function of this name.
macro_rules! in_libc {
    ($name:ident($($argument:ident: $type:ty),*)) => {{
        let function = libc_fn!($name($($type),*));
        // SAFETY: the caller's arguments go on unchanged, and the twins have the same layout.
        let result = unsafe { function($($argument),*) };
        result
    }};
}
