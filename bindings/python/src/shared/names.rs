//! The files of shared objects, and which user a name belongs to.
//!
//! An object's path has its user's id in it. So that two users cannot each have an object of one
//! name, an empty file without the id, `rlock-owner-NAME`, gives the name to whoever owns that file.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

pub const FOLDER: &str = "/dev/shm";
const MAX_NAME: usize = 200;

pub fn user() -> u32 {
    // SAFETY: no preconditions.
    unsafe { libc::geteuid() }
}

pub fn unnamed_prefix() -> String {
    format!("rlock-{}-unnamed-", user())
}

/// The file of this user's object. `token` counts only if it has no name.
pub fn path(name: Option<&str>, token: u64) -> io::Result<PathBuf> {
    match name {
        Some(name) => check(name).map(|()| named_path(user(), name)),
        None => Ok(Path::new(FOLDER).join(format!("{}{token:016x}", unnamed_prefix()))),
    }
}

fn named_path(user: u32, name: &str) -> PathBuf {
    Path::new(FOLDER).join(format!("rlock-{user}-named-{name}"))
}

fn owner_path(name: &str) -> PathBuf {
    Path::new(FOLDER).join(format!("rlock-owner-{name}"))
}

/// Fails with [`ErrorKind::InvalidInput`] for a name that is not allowed.
fn check(name: &str) -> io::Result<()> {
    let problem = if name.is_empty() || name.len() > MAX_NAME {
        format!("must be 1 to {MAX_NAME} bytes long")
    } else if name.contains(['/', '\0']) || name.contains("..") {
        "must not contain '/', '..' or NUL".into()
    } else {
        return Ok(());
    };
    Err(io::Error::new(ErrorKind::InvalidInput, format!("the name {problem}")))
}

fn owner_of_file(path: &Path) -> Option<u32> {
    fs::symlink_metadata(path).ok().map(|status| status.uid())
}

/// An object that release 0.1 stored has no owner's file, so the folder is searched for one.
fn owner(name: &str) -> Option<u32> {
    let in_path = |entry: fs::DirEntry| {
        let file = entry.file_name().into_string().ok()?;
        let (user, other) = file.strip_prefix("rlock-")?.split_once("-named-")?;
        user.parse().ok().filter(|_| other == name)
    };
    owner_of_file(&owner_path(name))
        .or_else(|| owner_of_file(&named_path(user(), name)).map(|_| user()))
        .or_else(|| fs::read_dir(FOLDER).ok()?.flatten().find_map(in_path))
}

/// Makes `name` this user's. Fails with [`ErrorKind::PermissionDenied`] if it is another's.
pub fn reserve(name: &str) -> io::Result<()> {
    check(name)?;
    loop {
        if let Some(other) = owner(name).filter(|&owner| owner != user()) {
            let message = format!("the name belongs to user {other}");
            return Err(io::Error::new(ErrorKind::PermissionDenied, message));
        }
        let path = owner_path(name);
        match File::options().write(true).create_new(true).mode(0o600).open(&path) {
            Err(error) if error.kind() != ErrorKind::AlreadyExists => return Err(error),
            Err(_) if owner_of_file(&path) != Some(user()) => {}
            _ => return Ok(()),
        }
    }
}

/// The folder is sticky, so the kernel lets only the name's user, or root, do this.
pub fn unlink(name: &str) -> io::Result<()> {
    check(name)?;
    let outcome = fs::remove_file(named_path(owner(name).unwrap_or_else(user), name));
    match fs::remove_file(owner_path(name)) {
        Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
        _ => outcome,
    }
}
