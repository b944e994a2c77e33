//! The library's release. The header's is generated from the same number.

use libc::c_char;

/// The release of the library that is loaded, as a static string such as "1.2.3". RLOCK_VERSION is
/// the header's; RLOCK_VERSION_MAJOR, _MINOR and _PATCH are its parts, as numbers.
#[unsafe(no_mangle)]
pub extern "C" fn rlock_version() -> *const c_char {
    concat!(env!("CARGO_PKG_VERSION"), "\0").as_ptr().cast()
}
