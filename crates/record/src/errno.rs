//! Keeps the recorder's system calls from changing the program's `errno`.

/// Runs `calls`, and then restores `errno`.
pub(crate) fn keeping_errno<T>(calls: impl FnOnce() -> T) -> T {
    // SAFETY: `errno` is this thread's.
    unsafe {
        let errno = *libc::__errno_location();
        let result = calls();
        *libc::__errno_location() = errno;
        result
    }
}
