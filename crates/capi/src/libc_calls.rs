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
/// so the function is looked up on first use.
#[cfg(feature = "interposed")]
macro_rules! libc_fn {
    ($name:ident($($type:ty),*)) => {{
        static NEXT: crate::libc_calls::Next = crate::libc_calls::Next::new();
        type Function = unsafe extern "C" fn($($type),*) -> libc::c_int;
        let address = NEXT.get(concat!(stringify!($name), "\0"));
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

#[cfg(feature = "interposed")]
pub use next::Next;

#[cfg(feature = "interposed")]
mod next {
    use core::sync::atomic::{AtomicPtr, Ordering::Relaxed};

    use libc::c_void;

    /// The definition of a symbol that follows this library's.
    /// Relaxed throughout: every thread finds the same address, of code that is already loaded.
    pub struct Next(AtomicPtr<c_void>);

    impl Next {
        pub const fn new() -> Self {
            Self(AtomicPtr::new(core::ptr::null_mut()))
        }

        /// `name` ends in a NUL.
        #[inline]
        pub fn get(&self, name: &str) -> *mut c_void {
            let address = self.0.load(Relaxed);
            if address.is_null() { self.find(name) } else { address }
        }

        #[cold]
        fn find(&self, name: &str) -> *mut c_void {
            // Before glibc 2.36, `dlsym` gives the obsolete version of these calls.
            let has_two_versions = cfg!(target_arch = "x86_64")
                && name.starts_with("pthread_cond_")
                && name != "pthread_cond_clockwait\0";
            // SAFETY: both strings end in a NUL, and `errno` is this thread's.
            let address = unsafe {
                let errno = *libc::__errno_location();
                let address = if has_two_versions {
                    libc::dlvsym(libc::RTLD_NEXT, name.as_ptr().cast(), c"GLIBC_2.3.2".as_ptr())
                } else {
                    libc::dlsym(libc::RTLD_NEXT, name.as_ptr().cast())
                };
                *libc::__errno_location() = errno;
                address
            };
            assert!(!address.is_null());
            self.0.store(address, Relaxed);
            address
        }
    }
}
