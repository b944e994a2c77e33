//! Names the programs of a run that were not checked, or only in part, and says why.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rlock_analyze::check::{Programs, Unrecorded};
use rlock_record::format::{Obstacle, file_identity};
use rlock_report::model::{End, Gap};

use super::blind_spots;
use crate::run::preloadable;

/// `first` is the program that `rlock` itself started, as the process with this id and this end.
pub fn gaps(programs: &Programs, first: &Path, id: u32, end: End) -> Vec<Gap> {
    let gap = |path: &Path, what: &str| Gap::in_program(&path.to_string_lossy(), what);
    let mut gaps = Vec::new();
    gaps.extend((!programs.has_recorded(id)).then(|| gap(first, "did not load the library")));
    // 127 is the loader's status for a missing library.
    let has_run = matches!(end, End::Status(status) if status != 127);
    let unrecorded = programs.unrecorded(has_run.then_some(id));
    gaps.extend(unrecorded.iter().filter_map(|it| Some(gap(&it.path, &cause(it)?))));
    gaps.extend(blind_spots::gaps(programs));
    gaps
}

/// Why a program did not record. `None` if it never came to run: nothing was in its way, and it was
/// killed as it loaded, or the loader lacked a library.
fn cause(Unrecorded { path, identity, obstacle, has_run }: &Unrecorded) -> Option<String> {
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
        Obstacle::None if *has_run && is_same => {
            "ran without the library: it exited before `main`, or SELinux or AppArmor was in the way"
        }
        Obstacle::None | Obstacle::Listing if is_same => return None,
        Obstacle::None | Obstacle::Listing => {
            "did not load the library, and its file has since changed or gone"
        }
        Obstacle::MemoryCap => "had no room for the recording under its `ulimit -v`",
        Obstacle::OtherCheck | Obstacle::Environment => {
            "was started with an environment that does not lead to this check"
        }
        Obstacle::Unreachable => {
            "could not open the library or the recording: it ran as another user, or with other mounts"
        }
        Obstacle::Confined => "was started in a sandbox or with fewer rights, and did not record",
    };
    Some(cause.into())
}
