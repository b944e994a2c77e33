//! Finds the attribute that a new lock is about to be stored in, as in `self._lock = Lock()`.
//!
//! It reads the bytecode after the call. Reading the caller's variables would keep their values alive.

use std::sync::OnceLock;

use pyo3::prelude::*;
use pyo3::types::PyBytes;

/// The name of each opcode, since the numbers differ between releases.
static OPCODES: OnceLock<Vec<String>> = OnceLock::new();

pub fn find_opcodes(py: Python<'_>) -> PyResult<()> {
    let names = py.import("opcode")?.getattr("opname")?.extract()?;
    OPCODES.get_or_init(|| names);
    Ok(())
}

/// `Class.attribute`, for the call at `position` in `code`. This runs no Python code.
pub fn after_call(code: &Bound<'_, PyAny>, position: usize) -> Option<String> {
    if cfg!(not(Py_3_11)) {
        // Its code does not know its class.
        return None;
    }
    let scope: String = code.getattr("co_qualname").ok()?.extract().ok()?;
    let bytes = code.getattr("co_code").ok()?.cast_into::<PyBytes>().ok()?;
    let (opcodes, mut extension) = (OPCODES.get()?, 0);
    let mut rest = bytes.as_bytes().get(position..)?.chunks_exact(2).skip(1).filter_map(|pair| {
        let argument = std::mem::take(&mut extension) << 8 | usize::from(pair[1]);
        match opcodes.get(usize::from(pair[0]))?.as_str() {
            "EXTENDED_ARG" => extension = argument,
            // A lock that goes straight into a `Condition` gets that one's name.
            "CACHE" | "PRECALL" | "CALL" => {}
            opcode => return Some((opcode, argument)),
        }
        None
    });
    let (class, name) = match (rest.next()?, rest.next()?) {
        // In the body of a class.
        (("STORE_NAME", name), _) if scope != "<module>" => (&*scope, name),
        // Variable 0 is `self`.
        (("LOAD_FAST" | "LOAD_FAST_BORROW" | "LOAD_DEREF", 0), ("STORE_ATTR", name)) => {
            (scope.rsplit_once('.')?.0, name)
        }
        _ => return None,
    };
    let class = class.rsplit("<locals>").next()?.trim_start_matches('.');
    let name: String = code.getattr("co_names").ok()?.get_item(name).ok()?.extract().ok()?;
    (!class.is_empty()).then(|| format!("{class}.{name}"))
}
