//! Works out the variables that make the loader preload the library.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::{env, fs};

use super::library::FILE_NAME;
use crate::message::{Failure, quote};

/// What the loader splits LD_PRELOAD at. It has no quoting.
const SEPARATORS: &[u8] = b" :";

/// What the loader expands, in LD_PRELOAD and LD_LIBRARY_PATH alike.
const TOKENS: [&str; 6] = ["$ORIGIN", "${ORIGIN}", "$LIB", "${LIB}", "$PLATFORM", "${PLATFORM}"];

/// The variables to set, for the absolute path of the library.
pub fn preloading(library: &Path) -> Result<Vec<(&'static str, OsString)>, Failure> {
    let refuse = |cause: String| {
        Failure::own(format!(
            "LD_PRELOAD cannot express {}: {cause}; link or copy the library to a plainer path, \
             and set RLOCK_PRELOAD to that",
            quote(library)
        ))
    };
    let text = library.to_string_lossy();
    if text.contains(':') {
        return Err(refuse("the path has a colon".into()));
    }
    if let Some(token) = TOKENS.iter().find(|&token| text.contains(token)) {
        return Err(refuse(format!("the loader would expand {token}")));
    }
    if !text.contains(' ') {
        return Ok(vec![("LD_PRELOAD", preload_list(library.as_os_str(), library))]);
    }

    // LD_LIBRARY_PATH may hold spaces, and LD_PRELOAD a bare name.
    let (Some(folder), Some(name)) = (library.parent(), library.file_name()) else {
        unreachable!("the absolute path of a file has a folder and a name");
    };
    if name.as_bytes().contains(&b' ') || text.contains(';') {
        return Err(refuse("the path has a space".into()));
    }
    if !holds_only_rlock(folder, name) {
        return Err(refuse("the path has a space, and its folder holds other libraries".into()));
    }
    Ok(vec![("LD_PRELOAD", preload_list(name, library)), ("LD_LIBRARY_PATH", search_list(folder))])
}

/// LD_PRELOAD with `entry` in it once: in the place of an earlier rlock, or else last.
///
/// Last, because AddressSanitizer's runtime stops the program unless it comes first.
fn preload_list(entry: &OsStr, library: &Path) -> OsString {
    let mut entries = inherited_preloads();
    let is_rlock = |other: &OsString| other == entry || is_rlock(other, library);
    let place = entries.iter().position(is_rlock).unwrap_or(entries.len());
    entries.retain(|other| !is_rlock(other));
    entries.insert(place, entry.into());
    entries.join(OsStr::new(":"))
}

/// LD_PRELOAD with no rlock in it, unless that is empty.
pub fn other_preloads(library: &Path) -> Option<OsString> {
    let mut entries = inherited_preloads();
    entries.retain(|entry| !is_rlock(entry, library));
    (!entries.is_empty()).then(|| entries.join(OsStr::new(":")))
}

fn inherited_preloads() -> Vec<OsString> {
    let list = env::var_os("LD_PRELOAD").unwrap_or_default();
    let entries = list.as_bytes().split(|byte| SEPARATORS.contains(byte));
    entries.filter(|it| !it.is_empty()).map(|it| OsStr::from_bytes(it).into()).collect()
}

fn is_rlock(entry: &OsStr, library: &Path) -> bool {
    let path = Path::new(entry);
    path.ends_with(FILE_NAME) || entry.as_bytes().contains(&b'/') && same(path, library)
}

/// LD_LIBRARY_PATH with `folder` first, so that no other copy of the library wins.
fn search_list(folder: &Path) -> OsString {
    match env::var_os("LD_LIBRARY_PATH").filter(|old| !old.is_empty()) {
        None => folder.into(),
        Some(old) if env::split_paths(&old).next().as_deref() == Some(folder) => old,
        Some(old) => [folder.as_os_str(), &old].join(OsStr::new(":")),
    }
}

/// Whether searching `folder` first leaves the program's other libraries as they were.
fn holds_only_rlock(folder: &Path, library: &OsStr) -> bool {
    let harmless = |name: OsString| {
        let text = name.to_string_lossy();
        let loadable = text.ends_with(".so") || text.contains(".so.") || text == "glibc-hwcaps";
        !loadable || name == library || text.starts_with("librlock")
    };
    fs::read_dir(folder)
        .is_ok_and(|mut files| files.all(|file| file.is_ok_and(|file| harmless(file.file_name()))))
}

fn same(one: &Path, other: &Path) -> bool {
    let identity = |path| fs::metadata(path).map(|status| (status.dev(), status.ino()));
    matches!((identity(one), identity(other)), (Ok(one), Ok(other)) if one == other)
}
