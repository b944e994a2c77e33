//! Decides whether a program would really load the preload library.

use std::ffi::OsStr;
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use object::elf::{ET_DYN, ET_EXEC};

use super::format::{Elf, Format, Target};
use super::{contents, privilege, search};
use crate::message::{self, quote};

/// More than the kernel follows, so only a chain of `#!` lines that cannot start reaches this.
const MAX_INTERPRETERS: usize = 16;

/// What one file on the way to a program turned out to be.
enum Kind {
    Preloadable,
    Script(PathBuf),
    /// The kernel may know the format through binfmt_misc.
    Unknown,
    Unreadable,
}

/// Refuses a program that cannot be preloaded. An error is the cause.
pub fn check(program: &Path, library: Target) -> Result<(), String> {
    if let (file, Kind::Unreadable) = follow(program, library, "it ")? {
        message::print(&format!(
            "rlock: warning: cannot read {} to check that it can be preloaded\n",
            quote(file)
        ));
    }
    Ok(())
}

/// As [`check`], but it gives no benefit of the doubt. An error follows the program's name.
pub fn check_certainly(program: &Path) -> Result<(), String> {
    let Ok(Format::Elf(own)) = Format::read(Path::new("/proc/self/exe")) else {
        return Err("did not load the library".into());
    };
    match follow(program, own.target, "")?.1 {
        Kind::Preloadable => Ok(()),
        _ => Err("did not load the library, and is in no format that rlock can read".into()),
    }
}

/// Follows `#!` lines to the file that will run. An error begins with `subject`.
fn follow(program: &Path, library: Target, subject: &str) -> Result<(PathBuf, Kind), String> {
    let (mut file, mut start) = (program.to_path_buf(), String::from(subject));
    for _ in 0..MAX_INTERPRETERS {
        match inspect(&file, library).map_err(|cause| format!("{start}{cause}"))? {
            Kind::Script(interpreter) => file = interpreter,
            kind => return Ok((file, kind)),
        }
        start = match subject {
            "" => format!("is a script for {}, which ", quote(&file)),
            _ => format!("its interpreter {} ", quote(&file)),
        };
    }
    Err("its #! lines form a loop".into())
}

/// Whether this is a static program that can record diagnostics by itself.
pub fn is_static_with_rlock(program: &Path) -> bool {
    matches!(Format::read(program), Ok(Format::Elf(elf)) if elf.loader.is_none())
        && check_privilege(program).is_ok()
        && contents::has_rlock(&contents::static_data(program))
}

fn inspect(file: &Path, library: Target) -> Result<Kind, String> {
    search::executable(file).map_err(|error| format!("is not executable: {error}"))?;
    match Format::read(file) {
        // The kernel ignores a script's own setuid bit and capabilities.
        Ok(Format::Script { interpreter, argument }) => {
            Ok(Kind::Script(behind_env(&interpreter, &argument).unwrap_or(interpreter)))
        }
        Ok(Format::Elf(elf)) => {
            check_elf(file, &elf, library)?;
            check_privilege(file).map(|()| Kind::Preloadable)
        }
        // The shell runs it.
        Ok(Format::Text) => Ok(Kind::Preloadable),
        Ok(Format::Unknown) => Ok(Kind::Unknown),
        Err(error) if error.kind() == ErrorKind::PermissionDenied => {
            check_privilege(file).map(|()| Kind::Unreadable)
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
