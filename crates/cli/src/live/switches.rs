//! Finds each copy of the library in a running process, by the [`Switch`] in its static data.

use std::fs::File;
use std::mem::offset_of;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use rlock_analyze::process::Mapping;
use rlock_interpose::Verdict;
use rlock_record::format::MAGIC;
use rlock_record::switch::{MARK, Switch};

const CHUNK: usize = 1 << 16;

/// One copy of the library.
pub struct Found {
    /// The program or library that holds it.
    pub path: PathBuf,
    /// The address of its switch.
    pub address: u64,
    pub is_this_release: bool,
    /// `None` for another release, and until the copy has started.
    pub verdict: Option<Verdict>,
}

pub fn find(memory: &File, mappings: &[Mapping]) -> Vec<Found> {
    let has_code =
        |data: &&Mapping| mappings.iter().any(|it| it.inode == data.inode && it.is_executable());
    let describe = |data: &Mapping, address| {
        let is_this_release = read(memory, address, offset_of!(Switch, magic)) == Some(MAGIC);
        let bits = read(memory, address, offset_of!(Switch, verdict));
        let verdict = bits.filter(|&bits| is_this_release && bits != 0).map(Verdict);
        Found { path: data.path.clone(), address, is_this_release, verdict }
    };
    let data = mappings.iter().filter(|it| it.is_static_data()).filter(has_code);
    data.flat_map(|data| switches_in(memory, data).into_iter().map(move |at| describe(data, at)))
        .collect()
}

pub(super) fn read(memory: &File, address: u64, offset: usize) -> Option<u64> {
    let mut word = [0; 8];
    memory.read_exact_at(&mut word, address.checked_add(offset as u64)?).ok()?;
    Some(u64::from_ne_bytes(word))
}

/// Whether a [`Switch`] is at this address. It is checked before every write too, since a library
/// can be unloaded.
pub(super) fn is_switch(memory: &File, address: u64) -> bool {
    read(memory, address, offset_of!(Switch, mark)) == Some(MARK)
        && read(memory, address, offset_of!(Switch, address)) == Some(address)
}

/// Scans a mapping of static data for switches.
fn switches_in(memory: &File, data: &Mapping) -> Vec<u64> {
    let (mut chunk, mut found) = (vec![0; CHUNK], Vec::new());
    for start in data.addresses.clone().step_by(CHUNK) {
        let wanted = CHUNK.min((data.addresses.end - start) as usize);
        let length = memory.read_at(&mut chunk[..wanted], start).unwrap_or(0);
        let places = (start..)
            .step_by(align_of::<Switch>())
            .zip(chunk[..length].chunks(align_of::<Switch>()));
        found.extend(
            places.filter(|(_, bytes)| bytes.starts_with(&MARK.to_ne_bytes())).map(|it| it.0),
        );
    }
    found.retain(|&address| is_switch(memory, address));
    found
}
