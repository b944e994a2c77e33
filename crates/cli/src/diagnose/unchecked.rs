//! Names the programs of a run that were not checked, or only in part, and says why.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rlock_analyze::check::{Programs, Unrecorded};
use rlock_record::format::{Obstacle, file_identity};
use rlock_report::model::Gap;

use super::blind_spots;
use crate::run::preloadable;

/// `first` is the program that `rlock` itself started, as the process with this id.
pub fn gaps(programs: &Programs, first: &Path, id: u32) -> Vec<Gap> {
    let gap = |path: &Path, what: &str| Gap::in_program(&path.to_string_lossy(), what);
    let mut gaps = Vec::new();
    gaps.extend((!programs.has_recorded(id)).then(|| gap(first, "did not load the library")));
    gaps.extend(programs.unrecorded().iter().filter_map(|it| Some(gap(&it.path, &cause(it)?))));
    gaps.extend(blind_spots::gaps(programs));
    gaps
}

/// Why a program did not record. `None` if nothing was in its way. It then never came to run: it
/// was killed as it loaded, or the loader lacked a library.
fn cause(Unrecorded { path, identity, obstacle }: &Unrecorded) -> Option<String> {
    let identity_now = fs::metadata(path)
        .map(|it| file_identity(it.ino(), it.size(), (it.mtime(), it.mtime_nsec())));
    let is_same = identity_now.is_ok_and(|now| now == *identity);
    // A confined process does not look at the file, so that at the path is only likely to be it.
    let is_likely = *obstacle == Obstacle::Confined && path.is_absolute() && path.exists();
    if (is_same || is_likely)
        && let Err(cause) = preloadable::check_certainly(path)
    {
        return Some(cause);
    }
    let cause = match obstacle {
        Obstacle::None if is_same => return None,
        Obstacle::None => "did not load the library, and its file has since changed or gone",
        Obstacle::MemoryCap => "had no room for the recording under its `ulimit -v`",
        Obstacle::Environment => "was started with an environment that does not lead to this check",
        Obstacle::Unreachable => {
            "could not open the library or the recording: it ran as another user, or with other mounts"
        }
        Obstacle::Confined => "was started in a sandbox or with fewer rights, and did not record",
    };
    Some(cause.into())
}
