//! Finds the preload library.

use std::path::{self, Path, PathBuf};
use std::{env, fs, io};

use object::elf::ET_DYN;

use super::format::{Format, Target};
use crate::message::{Failure, quote};

pub const FILE_NAME: &str = "librlock_preload.so";

pub struct Library {
    /// Absolute, so that it holds after the program changes directory.
    pub path: PathBuf,
    pub target: Target,
}

impl Library {
    /// The file that RLOCK_PRELOAD names, or else the one installed with this command.
    pub fn find() -> Result<Self, Failure> {
        let (path, origin) = match env::var_os("RLOCK_PRELOAD").filter(|path| !path.is_empty()) {
            Some(path) => (path.into(), " (from RLOCK_PRELOAD)"),
            None => (installed()?, ""),
        };
        Self::open(&path).map_err(|error| {
            Failure::own(format!(
                "cannot use the preload library {}{origin}: {error}",
                quote(&path)
            ))
        })
    }

    /// The loader would skip a bad library and run the program anyway, so look first.
    fn open(path: &Path) -> io::Result<Self> {
        if fs::metadata(path)?.is_file()
            && let Format::Elf(elf) = Format::read(path)?
            && elf.kind == ET_DYN
            && elf.loader.is_none()
        {
            return Ok(Self { path: path::absolute(path)?, target: elf.target });
        }
        Err(io::Error::other("not a shared library"))
    }
}

fn installed() -> Result<PathBuf, Failure> {
    const ADVICE: &str = "set RLOCK_PRELOAD to the library's path";

    // This reads /proc/self/exe, in which symbolic links are already resolved.
    let command = env::current_exe().map_err(|error| {
        Failure::own(format!("cannot tell where rlock is installed: {error}; {ADVICE}"))
    })?;
    let prefix = command.ancestors().nth(2).unwrap_or(Path::new("/"));
    let multiarch = format!("lib/{}-linux-gnu", env::consts::ARCH);
    let folders = ["lib", "lib64", &multiarch].map(|folder| prefix.join(folder));
    (folders.iter().map(|folder| folder.join(FILE_NAME))).find(|path| path.exists()).ok_or_else(
        || {
            let tried = folders.each_ref().map(quote).join(", ");
            Failure::own(format!("cannot find {FILE_NAME} in {tried}; {ADVICE}"))
        },
    )
}
