//! Names locks after the modules' variables that hold them.

use pyo3::intern;
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyString};

use super::lock_id::id_of;
use super::sessions;

/// The program's own module, and its copy in a worker of `multiprocessing`.
const MAIN: [&str; 2] = ["__main__", "__mp_main__"];

/// Top-level code has made a lock, and is likely to store it in a variable.
pub fn search_later(variables: &Bound<'_, PyDict>) {
    sessions::with_all(|sessions| {
        if !sessions.unsearched.iter().any(|other| other.is(variables)) {
            sessions.unsearched.push(variables.clone().unbind());
        }
    });
}

/// Names the locks in one module's `variables`, unless they have names.
pub fn search(variables: &Bound<'_, PyDict>) -> PyResult<()> {
    let module = variables.get_item(intern!(variables.py(), "__name__"))?;
    let module = module.and_then(|name| name.extract::<String>().ok());
    let prefix =
        module.filter(|name| !MAIN.contains(&&**name)).map_or(String::new(), |name| name + ".");
    for (name, value) in variables.copy()? {
        let Some((id, name)) = id_of(&value).zip(name.cast::<PyString>().ok()) else {
            continue;
        };
        let name = name.to_string_lossy();
        // `_` and `_3` are an interactive session's past results.
        if !name.chars().all(|letter| letter == '_' || letter.is_ascii_digit()) {
            let name = format!("{prefix}{name}");
            sessions::with_all(|it| it.all.iter_mut().for_each(|it| it.name(id, &name, true)));
        }
    }
    Ok(())
}
