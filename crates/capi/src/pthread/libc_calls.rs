//! libc's own lock functions, for the process-shared, robust and priority objects left to it.

/// Otherwise it is musl.
/// cbindgen:ignore
pub const GLIBC: bool = cfg!(target_env = "gnu");

/// libc's function of this name, as a pointer of the given type. Calling it by name could lead back
/// to rlock.
macro_rules! libc_fn {
    ($name:ident($($type:ty),*)) => {{
        type Function = unsafe extern "C" fn($($type),*) -> libc::c_int;
        let address = rlock_interpose::next(rlock_interpose::CallId::$name);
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
