//! A program that is to run both on rlock and without it.

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};

use super::format::Format;
use super::library::Library;
use super::{SHELL, check, contents, environment, preloadable, search};
use crate::message::{Failure, quote};

pub struct Subject {
    pub file: PathBuf,
    /// The variables that put it on rlock. A static program with rlock inside needs none.
    pub preloading: Vec<(&'static str, OsString)>,
    /// The inherited LD_PRELOAD without rlock, if that leaves anything.
    pub other_preloads: Option<OsString>,
}

impl Subject {
    /// Refuses a program that would be on the same locks both ways.
    pub fn find(name: &OsStr) -> Result<Self, Failure> {
        let file = search::find(name)?;
        let library = Library::find()?;
        let preloading = match check(&file, &file, &library) {
            Err(_) if preloadable::is_static_with_rlock(&file) => Vec::new(),
            verdict => verdict.and_then(|()| environment::preloading(&library.path))?,
        };
        if matches!(Format::read(&file), Ok(Format::Text)) {
            check(&file, Path::new(SHELL), &library)?;
        }
        if contents::has_another_release(&contents::static_data(&file)) {
            let cause = "it holds another release of rlock; link it again";
            return Err(Failure::cannot_run(format!(
                "cannot run {} on glibc: {cause}",
                quote(&file)
            )));
        }
        Ok(Self { file, preloading, other_preloads: environment::other_preloads(&library.path) })
    }
}
