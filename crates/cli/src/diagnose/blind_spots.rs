//! What the check cannot see of the programs that recorded, going by their files.

use std::path::Path;

use rlock_analyze::check::Programs;
use rlock_report::model::Gap;

use crate::run::contents;

pub fn gaps(programs: &Programs) -> Vec<Gap> {
    let gap = |path: &Path| Some(Gap::in_program(&path.to_string_lossy(), blind_spot(path)?));
    programs.executables().filter_map(gap).collect()
}

/// What the check cannot see of a program that recorded.
fn blind_spot(program: &Path) -> Option<&'static str> {
    let data = contents::static_data(program);
    if contents::has_another_release(&data) {
        Some("holds another release of rlock")
    } else {
        contents::is_go(&data).then_some("is written in Go, whose locks and children bypass libc")
    }
}
