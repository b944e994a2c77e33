//! Parks a daemon thread that the interpreter's exit ends beneath one of our calls.
//!
//! Before 3.14, CPython ends such a thread with `pthread_exit`. glibc then unwinds its stack, and
//! unwinding through pyo3's frames aborts the process. Any call can be caught so: an allocation
//! alone may start the garbage collector, and a finaliser may let the GIL go.
//!
//! The unwinder asks a *personality routine* what to do with each frame, and finds this library's
//! routine through one pointer. Ours takes its place there. It parks a thread that is being ended,
//! as 3.14 does, and passes panics on to Rust's. No other library is touched.

use std::ffi::{c_int, c_void};
use std::hint::black_box;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};

use pyo3::exceptions::PyRuntimeWarning;
use pyo3::prelude::*;

type Personality = unsafe extern "C" fn(c_int, c_int, u64, *mut c_void, *mut c_void) -> c_int;

/// `_UA_FORCE_UNWIND`: the thread is being ended, and no frame may stop that.
const FORCED: c_int = 8;
/// `DW_EH_PE_indirect | DW_EH_PE_pcrel`, with `DW_EH_PE_sdata4` and with `DW_EH_PE_sdata8`.
const OFFSET_32: u8 = 0x9b;
const OFFSET_64: u8 = 0x9c;

static RUST_PERSONALITY: OnceLock<Personality> = OnceLock::new();

unsafe extern "C" {
    fn _Unwind_Find_FDE(code: *const c_void, bases: *mut [usize; 3]) -> *const u8;
}

unsafe extern "C" fn park_or_pass_on(
    version: c_int,
    actions: c_int,
    class: u64,
    exception: *mut c_void,
    context: *mut c_void,
) -> c_int {
    if actions & FORCED != 0 {
        loop {
            // SAFETY: no preconditions.
            unsafe { libc::pause() };
        }
    }
    // SAFETY: the unwinder's own arguments.
    unsafe { RUST_PERSONALITY.wait()(version, actions, class, exception, context) }
}

/// A function with something to drop when it unwinds, so its unwind table names the routine.
#[inline(never)]
fn specimen(call: fn(&str), text: String) {
    call(&text);
}

/// Reads the pointer's address from `.eh_frame`, since the compiler gives it no stable symbol.
fn find_pointer() -> Option<&'static AtomicPtr<c_void>> {
    let code = black_box(specimen as *const c_void);
    // SAFETY: the entries are laid out as the Linux Standard Base says, and each read follows the
    // check of the fields before it. The pointer is aligned, and lies in this library's `.data`.
    unsafe {
        let entry = _Unwind_Find_FDE(code, &mut [0; 3]);
        if entry.is_null() {
            return None;
        }
        // A length, then the distance back to the entry for what many functions have in common.
        let common = entry.add(4).sub(entry.add(4).cast::<u32>().read_unaligned() as usize);
        // A length, an id and a version; then five letters, four numbers and the encoding.
        let fields = common.add(9).cast::<[u8; 10]>();
        let [b'z', b'P', b'L', b'R', 0, ..0x80, ..0x80, ..0x80, ..0x80, encoding] = fields.read()
        else {
            return None;
        };
        let field = fields.add(1).cast::<u8>();
        let offset = match encoding {
            OFFSET_32 => field.cast::<i32>().read_unaligned() as isize,
            OFFSET_64 => field.cast::<i64>().read_unaligned() as isize,
            _ => return None,
        };
        Some(AtomicPtr::from_ptr(field.wrapping_offset(offset).cast_mut().cast()))
    }
}

pub fn install(py: Python<'_>) -> PyResult<()> {
    let Some(pointer) = find_pointer() else {
        let message = c"in this build of rlock, a daemon thread can abort the interpreter's exit";
        return PyErr::warn(py, &py.get_type::<PyRuntimeWarning>(), message, 1);
    };
    RUST_PERSONALITY.get_or_init(|| {
        // Relaxed: the routine waits for `RUST_PERSONALITY` itself.
        let original = pointer.swap(park_or_pass_on as *mut c_void, Relaxed);
        // SAFETY: the address of a personality routine.
        unsafe { std::mem::transmute::<*mut c_void, Personality>(original) }
    });
    Ok(())
}
