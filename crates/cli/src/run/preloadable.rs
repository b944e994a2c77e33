//! Decides whether a program would really load the preload library.

use std::ffi::OsStr;
use std::fs;
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use memchr::memmem;
use object::elf::{ET_DYN, ET_EXEC};
use rlock_record::format::{MAGIC, VARIABLE};
use rlock_record::switch::MARK;

use super::format::{Elf, Format, Target};
use super::{privilege, search};
use crate::message::{self, quote};

/// More than the kernel follows, so only a chain of `#!` lines that cannot start reaches this.
const MAX_INTERPRETERS: usize = 16;

/// Follows `#!` lines to the file that will run. An error is the cause of the refusal.
pub fn check(program: &Path, library: Target) -> Result<(), String> {
    let mut file = program.to_path_buf();
    let mut subject = String::from("it");
    for _ in 0..MAX_INTERPRETERS {
        match inspect(&file, library).map_err(|cause| format!("{subject} {cause}"))? {
            Some(interpreter) => file = interpreter,
            None => return Ok(()),
        }
        subject = format!("its interpreter {}", quote(&file));
    }
    Err("its #! lines form a loop".into())
}

/// Whether this is a static program that can record diagnostics by itself.
pub fn is_static_with_rlock(program: &Path) -> bool {
    matches!(Format::read(program), Ok(Format::Elf(elf)) if elf.loader.is_none())
        && check_privilege(program).is_ok()
        && fs::read(program).is_ok_and(|bytes| has_rlock_inside(&bytes))
}

/// Whether it holds a `librlock.a` that records in another format, and so will record nothing.
pub fn has_another_release(program: &Path) -> bool {
    let records_as_we_do = |bytes: &[u8]| memmem::find(bytes, &MAGIC.to_le_bytes()).is_some();
    fs::read(program).is_ok_and(|bytes| has_rlock_inside(&bytes) && !records_as_we_do(&bytes))
}

/// Looks for two byte strings that every release of `librlock.a` contains.
fn has_rlock_inside(program: &[u8]) -> bool {
    [VARIABLE.as_bytes(), &MARK.to_ne_bytes()]
        .iter()
        .all(|mark| memmem::find(program, mark).is_some())
}

/// Checks one file, and returns its interpreter if it is a script.
fn inspect(file: &Path, library: Target) -> Result<Option<PathBuf>, String> {
    search::executable(file).map_err(|error| format!("is not executable: {error}"))?;
    match Format::read(file) {
        // The kernel ignores a script's own setuid bit and capabilities.
        Ok(Format::Script { interpreter, argument }) => {
            Ok(Some(behind_env(&interpreter, &argument).unwrap_or(interpreter)))
        }
        Ok(Format::Elf(elf)) => {
            check_elf(file, &elf, library)?;
            check_privilege(file).map(|()| None)
        }
        // The kernel may know the format through binfmt_misc.
        Ok(Format::Text | Format::Unknown) => Ok(None),
        Err(error) if error.kind() == ErrorKind::PermissionDenied => {
            check_privilege(file)?;
            message::print(&format!(
                "rlock: warning: cannot read {} to check that it can be preloaded\n",
                quote(file)
            ));
            Ok(None)
        }
        Err(error) => Err(format!("cannot be read: {error}")),
    }
}

/// The program that `#!/usr/bin/env NAME` starts. Options and assignments are left to `env`.
fn behind_env(interpreter: &Path, argument: &OsStr) -> Option<PathBuf> {
    let word = argument.as_bytes();
    if interpreter.ends_with("env") && !word.starts_with(b"-") && !word.contains(&b'=') {
        search::find(argument).ok()
    } else {
        None
    }
}

fn check_elf(file: &Path, elf: &Elf, library: Target) -> Result<(), String> {
    if !matches!(elf.kind, ET_EXEC | ET_DYN) {
        return Err("is an ELF file, but not a program".into());
    }
    if elf.target.bits != library.bits {
        return Err(format!(
            "is a {}-bit program, and the preload library is {}-bit",
            elf.target.bits, library.bits
        ));
    }
    if elf.target != library {
        return Err(format!(
            "is built for another machine than the preload library (ELF machine {})",
            elf.target.machine
        ));
    }
    match &elf.loader {
        None if is_glibc_loader(file) => Ok(()),
        None if elf.kind == ET_DYN => {
            Err("is statically linked (static-pie), so nothing can be preloaded".into())
        }
        None => Err("is statically linked, so nothing can be preloaded".into()),
        Some(loader) if name_starts_with(loader, "ld-musl") => {
            Err("is linked with musl, and the preload library needs glibc".into())
        }
        Some(loader) => search::executable(loader)
            .map_err(|error| format!("needs the loader {}: {error}", quote(loader))),
    }
}

fn check_privilege(file: &Path) -> Result<(), String> {
    match privilege::secure_mode_cause(file) {
        Some(cause) => Err(format!("{cause}, so the loader would ignore the preload library")),
        None => Ok(()),
    }
}

/// glibc's loader looks like a static-pie program, but honours LD_PRELOAD when run by name.
fn is_glibc_loader(file: &Path) -> bool {
    // Before glibc 2.34 the real file is ld-2.NN.so.
    file.canonicalize()
        .is_ok_and(|real| name_starts_with(&real, "ld-linux") || name_starts_with(&real, "ld-2."))
}

fn name_starts_with(path: &Path, prefix: &str) -> bool {
    path.file_name().is_some_and(|name| name.as_bytes().starts_with(prefix.as_bytes()))
}
