//! Finds a module's separate debugging information, where gdb does.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use object::{Object, ObjectSection};
use rlock_report::model::Loss;

use super::debuginfod;
use super::elf::{Elf, ElfFile, hex};
use super::origin::{Origin, under};

const FOLDER: &str = "/usr/lib/debug";

fn path(name: &[u8]) -> PathBuf {
    OsStr::from_bytes(name).into()
}

fn by_build_id(id: &str) -> Option<PathBuf> {
    let (first, rest) = id.split_at_checked(2)?;
    Some(format!("{FOLDER}/.build-id/{first}/{rest}.debug").into())
}

/// The first of these paths, under our root or the process's, that is the wanted file.
fn search(
    origin: &Origin,
    paths: impl Iterator<Item = PathBuf>,
    is_wanted: impl Fn(&ElfFile) -> bool,
) -> Option<ElfFile> {
    let roots = origin.roots();
    let paths = paths.flat_map(|path| roots.each_ref().map(|root| under(root, &path)));
    paths.flat_map(|path| ElfFile::open(&path)).find(is_wanted)
}

fn fetch(id: &str) -> Result<Option<ElfFile>, Loss> {
    let file = debuginfod::fetch(id)?.and_then(|path| ElfFile::open(&path).ok());
    Ok(file.filter(|file| file.build_id().as_deref() == Some(id)))
}

/// Looks by build id, by the name in `.gnu_debuglink`, and through debuginfod. The build id is enough
/// if the module's `own` file is gone.
pub(super) fn find(origin: &Origin, own: Option<&ElfFile>) -> Result<Option<ElfFile>, Loss> {
    let id = origin.build_id().map(String::from).or_else(|| own?.build_id());
    let read_link = |elf: &Elf<'_>| elf.gnu_debuglink().ok()?.map(|(name, sum)| (path(name), sum));
    let link = own.and_then(|own| own.read(read_link)?);
    let by_link = link.iter().flat_map(|(name, _)| {
        let beside = origin.path.with_file_name(name);
        let hidden = origin.path.with_file_name(".debug").join(name);
        [under(FOLDER.as_ref(), &beside), hidden, beside]
    });
    let is_wanted = |file: &ElfFile| {
        let checksum = || std::fs::read(file.exact_path()).ok().map(|it| crc32fast::hash(&it));
        has_lines(file)
            && match &id {
                Some(_) => file.build_id() == id,
                None => checksum() == link.as_ref().map(|&(_, sum)| sum),
            }
    };
    let paths = id.as_deref().and_then(by_build_id).into_iter().chain(by_link);
    match (search(origin, paths, is_wanted), &id) {
        (None, Some(id)) if !own.is_some_and(has_lines) => fetch(id),
        (found, _) => Ok(found),
    }
}

fn has_lines(file: &ElfFile) -> bool {
    file.read(|elf| elf.section_by_name(".debug_info").is_some()) == Some(true)
}

/// The file into which `dwz` moved what `debug` has in common with other programs.
pub(super) fn supplement(origin: &Origin, debug: &ElfFile) -> Result<Option<ElfFile>, Loss> {
    let Some((name, id)) = debug.read(supplement_link).flatten() else { return Ok(None) };
    // A relative name starts from the real file, to which the path by build id is a link.
    let beside = [debug.path.canonicalize().ok(), Some(origin.path.clone())];
    let paths = beside.into_iter().flatten().map(|it| it.with_file_name("").join(&name));
    let is_wanted = |file: &ElfFile| {
        let its_id = file.build_id().or_else(|| Some(file.read(supplement_link)??.1));
        its_id.as_ref() == Some(&id)
    };
    match search(origin, paths.chain(by_build_id(&id)), is_wanted) {
        None => fetch(&id)?.ok_or(Loss::NoSupplement).map(Some),
        found => Ok(found),
    }
}

/// The supplement's name and id, from `.gnu_debugaltlink` or DWARF 5's `.debug_sup`.
fn supplement_link(elf: &Elf<'_>) -> Option<(PathBuf, String)> {
    if let Ok(Some((name, id))) = elf.gnu_debugaltlink() {
        return Some((path(name), hex(id)));
    }
    // A version and a flag in three bytes, the name, and the id after a byte for its length.
    let section = elf.section_by_name(".debug_sup")?.uncompressed_data().ok()?;
    let mut parts = section.get(3..)?.splitn(2, |&byte| byte == 0);
    Some((path(parts.next()?), hex(parts.next()?.get(1..)?)))
}
