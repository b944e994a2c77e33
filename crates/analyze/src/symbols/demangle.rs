//! Turns the symbols of C++ and Rust into the names that people read.

use cpp_demangle::DemangleOptions;
use rlock_report::model::Frame;

/// A frame keeps this much of its function's name. Template arguments can make one of many
/// kilobytes.
const MAX_NAME_CHARS: usize = 200;

pub(super) fn is_cpp(symbol: &str) -> bool {
    symbol.starts_with("_Z")
}

fn demangle(symbol: &str, options: DemangleOptions) -> String {
    let cpp = || {
        let parsed = cpp_demangle::Symbol::new(symbol).ok().filter(|_| is_cpp(symbol))?;
        parsed.demangle(&options).ok()
    };
    let rust = rustc_demangle::try_demangle(symbol).ok().map(|name| format!("{name:#}"));
    rust.or_else(cpp).unwrap_or_else(|| symbol.into())
}

/// The uncut name, without parameters or a return type.
pub(crate) fn name(symbol: &str) -> String {
    demangle(symbol, DemangleOptions::new().no_params().no_return_type())
}

/// The uncut name, with its parameters, and a template's return type.
pub(crate) fn signature(symbol: &str) -> String {
    demangle(symbol, DemangleOptions::new())
}

/// The name that a frame keeps.
pub(super) fn short_name(symbol: &str) -> String {
    name(symbol).chars().take(MAX_NAME_CHARS).collect()
}

/// The name of the frame's function, with whatever [`short_name`] cut off.
pub(crate) fn uncut_function(frame: &Frame) -> Option<String> {
    let function = frame.function.as_ref()?;
    let symbol = frame.symbol.as_ref().filter(|_| function.chars().count() == MAX_NAME_CHARS);
    Some(symbol.map_or_else(|| function.clone(), |symbol| name(symbol)))
}
