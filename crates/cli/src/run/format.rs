//! Reads what kind of executable a file is, from its headers alone.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use object::elf::{ELFMAG, FileHeader32, FileHeader64};
use object::read::elf::{FileHeader, ProgramHeader};
use object::{Endianness, FileKind, ReadCache};

/// How much of a file the kernel reads to choose a format (`BINPRM_BUF_SIZE`).
const HEAD_BYTES: usize = 256;

pub enum Format {
    Elf(Elf),
    /// Starts with `#!`.
    Script {
        interpreter: PathBuf,
        argument: OsString,
    },
    /// Text that names no interpreter.
    Text,
    Unknown,
}

pub struct Elf {
    pub target: Target,
    /// `e_type`.
    pub kind: u16,
    /// The dynamic loader that `PT_INTERP` names.
    pub loader: Option<PathBuf>,
}

/// What a program and a library must have in common.
#[derive(Clone, Copy, PartialEq)]
pub struct Target {
    pub bits: u8,
    pub machine: u16,
    endian: Endianness,
}

impl Format {
    /// `path` must be a regular file: opening a FIFO would block.
    pub fn read(path: &Path) -> io::Result<Self> {
        let file = File::open(path)?;
        let mut head = Vec::with_capacity(HEAD_BYTES);
        (&file).take(HEAD_BYTES as u64).read_to_end(&mut head)?;

        if head.starts_with(&ELFMAG) {
            let data = ReadCache::new(file);
            let elf = match FileKind::parse(&data) {
                Ok(FileKind::Elf32) => read_elf::<FileHeader32<Endianness>>(&data),
                _ => read_elf::<FileHeader64<Endianness>>(&data),
            };
            return elf
                .map(Self::Elf)
                .map_err(|error| io::Error::other(format!("damaged ELF file ({error})")));
        }
        let line = head.split(|&byte| byte == b'\n').next().unwrap_or_default();
        let plain = if line.contains(&0) { Self::Unknown } else { Self::Text };
        Ok(line.strip_prefix(b"#!").and_then(parse_script).unwrap_or(plain))
    }
}

fn read_elf<H: FileHeader<Endian = Endianness>>(data: &ReadCache<File>) -> object::Result<Elf> {
    let header = H::parse(data)?;
    let endian = header.endian()?;
    let loader = (header.program_headers(endian, data)?.iter())
        .find_map(|segment| segment.interpreter(endian, data).transpose())
        .transpose()?;
    Ok(Elf {
        target: Target {
            bits: if header.is_class_64() { 64 } else { 32 },
            machine: header.e_machine(endian),
            endian,
        },
        kind: header.e_type(endian),
        loader: loader.map(|name| OsStr::from_bytes(name).into()),
    })
}

/// Splits what follows `#!` as the kernel does: at spaces and tabs only, so a CR stays.
fn parse_script(line: &[u8]) -> Option<Format> {
    let blank = |byte: &u8| matches!(byte, b' ' | b'\t');
    let line = line.split(|&byte| byte == 0).next()?;
    let mut words = line.split(blank).filter(|word| !word.is_empty());
    Some(Format::Script {
        interpreter: OsStr::from_bytes(words.next()?).into(),
        argument: OsStr::from_bytes(&words.collect::<Vec<_>>().join(&b' ')).into(),
    })
}
