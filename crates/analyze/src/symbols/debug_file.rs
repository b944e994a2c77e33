//! Finds a module's separate debugging information.

use std::env;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use object::Object;

use super::elf::with_elf;

/// Looks where gdb does: by build id, by the name in `.gnu_debuglink`, and through debuginfod.
pub(super) fn find<'a>(path: &Path, elf: &impl Object<'a>) -> Option<PathBuf> {
    let id = elf.build_id().ok().flatten();
    let hex: String = id.unwrap_or_default().iter().map(|byte| format!("{byte:02x}")).collect();
    let by_id = (hex.split_at_checked(2))
        .map(|(first, rest)| format!("/usr/lib/debug/.build-id/{first}/{rest}.debug").into());
    let link = elf.gnu_debuglink().ok().flatten().map(|(name, _)| OsStr::from_bytes(name));
    let by_link = (link.into_iter())
        .flat_map(|name| [name.into(), Path::new(".debug").join(name)])
        .map(|name: PathBuf| path.with_file_name(name));
    let matches = |other: &PathBuf| {
        with_elf(other, |other| other.build_id().ok().flatten() == id) == Some(true)
    };
    let is_wanted = id.is_some() && elf.section_by_name(".debug_info").is_none();
    let fetched = || is_wanted.then(|| fetch(&hex)).flatten().filter(matches);
    by_id.into_iter().chain(by_link).find(matches).or_else(fetched)
}

/// Downloads through `debuginfod-find`, which has the cache and the user's servers, proxies and
/// time-outs.
fn fetch(id: &str) -> Option<PathBuf> {
    env::var_os("DEBUGINFOD_URLS").filter(|urls| !urls.is_empty())?;
    let mut client = Command::new("debuginfod-find");
    let output = client.args(["debuginfo", id]).stdin(Stdio::null()).output().ok()?;
    output.status.success().then(|| OsStr::from_bytes(output.stdout.trim_ascii_end()).into())
}
