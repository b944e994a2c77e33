//! The status of a program that is not running: the library's own decider, over the files that the
//! loader would load. Nothing of the program is run.

use std::collections::{HashMap, HashSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs, io};

use memchr::memmem;
use object::read::elf::{Dyn, ElfFile64, FileHeader, ProgramHeader, Sym};
use object::{Endianness, Object, SymbolIndex, elf};
use rlock_interpose::{Callers, Circumstances, Definers, Families, Import, Module, Role, decide};
use rlock_record::format::MAGIC;
use rlock_record::switch::MARK;

use super::{Status, Usage};
use crate::message::{Failure, escape, quote};
use crate::run::privilege;

#[derive(Default)]
struct Elf {
    path: PathBuf,
    is_program: bool,
    has_dependencies: bool,
    soname: Vec<u8>,
    definitions: HashSet<Vec<u8>>,
    imports: HashMap<Vec<u8>, Import>,
    usage: Usage,
    /// If it holds a copy of rlock: the signs that the copy would find in the same file.
    copy: Option<Callers>,
}

/// A file, as seen by the copy of rlock in `.1`.
struct Seen<'a>(&'a Elf, &'a Elf);

impl Module for Seen<'_> {
    fn is_self(&self) -> bool {
        std::ptr::eq(self.0, self.1)
    }

    fn soname(&self) -> &[u8] {
        &self.0.soname
    }

    fn definition(&self, name: &str) -> Option<usize> {
        self.0.definitions.contains(name.as_bytes()).then_some(1)
    }

    fn for_each_import(&self, visit: &mut dyn FnMut(&[u8], Import)) {
        self.0.imports.iter().for_each(|(name, &import)| visit(name, import));
    }
}

pub fn status(path: &Path) -> Result<Status, Failure> {
    let read = |path: &Path| {
        Elf::read(path).map_err(|error| {
            Failure::own(format!("cannot tell what {} uses: {error}", quote(path)))
        })
    };
    let mut files = vec![read(path)?];
    if files[0].has_dependencies {
        for library in libraries(path)? {
            files.push(read(&library)?);
        }
    }
    let has = |name: &str| files.iter().any(|file| file.definitions.contains(name.as_bytes()));
    let has_tsan = has("__tsan_mutex_pre_lock");
    let is_disabled =
        env::var_os("RLOCK_DISABLE").is_some_and(|value| Circumstances::disables(value.as_bytes()));
    let given = Circumstances { is_disabled, has_tool: has_tsan, has_tsan };
    // A library is judged as if a program that was not rebuilt had loaded it.
    let is_library = !files[0].is_program;
    let copies = files.iter().filter_map(|own| {
        let (mut known, modules) = (own.copy?, || files.iter().map(|file| Seen(file, own)));
        let mut definers = Definers::survey(modules());
        definers.is_behind_libc |= is_library;
        if is_library || has("__gxx_personality_v0") {
            known.untouched = Families::ALL;
        }
        Some((own.path.clone(), decide(&definers, || known.survey(modules()), given)))
    });
    let title = quote(path) + if is_library { ", in a program that was not rebuilt" } else { "" };
    Ok(Status { title, copies: copies.collect(), usage: files[0].usage })
}

pub fn usage(program: &Path) -> Usage {
    Elf::read(program).map(|file| file.usage).unwrap_or_default()
}

/// What the loader would load with this file, in the order in which it searches them.
fn libraries(path: &Path) -> Result<Vec<PathBuf>, Failure> {
    let cannot =
        |cause| Failure::own(format!("cannot list the libraries of {}: {cause}", quote(path)));
    let mut ldd = Command::new("ldd");
    if privilege::secure_mode_cause(path).is_some() {
        ldd.env_remove("LD_PRELOAD").env_remove("LD_LIBRARY_PATH");
    }
    // The real path, from which `$ORIGIN` is counted.
    let listed = path.canonicalize().and_then(|real| ldd.env("LC_ALL", "C").arg(real).output());
    let listed = listed.map_err(|error| cannot(format!("ldd: {error}")))?;
    if !listed.status.success() {
        return Err(cannot(escape(OsStr::from_bytes(listed.stderr.trim_ascii()))));
    }
    // Each line is `NAME => PATH (ADDRESS)`, `PATH (ADDRESS)` or `NAME => not found`.
    let mut found = Vec::new();
    for line in listed.stdout.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii) {
        let start = memmem::find(line, b" => ").map_or(0, |at| at + 4);
        match memmem::rfind(line, b" (0x").and_then(|end| line.get(start..end)) {
            Some(file) if file.contains(&b'/') => found.push(OsStr::from_bytes(file).into()),
            // The loader does without the auxiliary filter.
            None if line.ends_with(b"not found") && !line.starts_with(b"librlock_pthread.") => {
                return Err(cannot(escape(OsStr::from_bytes(line))));
            }
            _ => {}
        }
    }
    Ok(found)
}

impl Elf {
    fn read(path: &Path) -> io::Result<Self> {
        // Reading a FIFO or a device might never end.
        let bytes = if fs::metadata(path)?.is_file() { fs::read(path)? } else { Vec::new() };
        if bytes.starts_with(b"#!") {
            return Err(io::Error::other("it is a script; ask about the running process"));
        }
        let not_elf = |error| {
            io::Error::other(format!("it is not a 64-bit ELF program or library ({error})"))
        };
        let mut file = Self::parse(&bytes).map_err(not_elf)?;
        file.path = path.into();
        // The library's `Switch`: its mark, its own address, and the release's magic number.
        let magic = bytes
            .chunks_exact(64)
            .find(|line| line.starts_with(&MARK.to_ne_bytes()))
            .map(|line| &line[16..24]);
        let has = |text: &str| memmem::find(&bytes, text.as_bytes()).is_some();
        let is_renamed = |name: &Vec<u8>| {
            name.starts_with(b"rlock_mutex_")
                && !name.ends_with(b"_compat")
                && !name.ends_with(b"_slow2")
        };
        let is_rebuilt = file.imports.contains_key(&b"rlock_pthread_h_needs_lrlock"[..]);
        let has_note = |text| magic.is_some() && has(text);
        file.usage = Usage {
            is_rebuilt: is_rebuilt || has_note("built with rlock_pthread.h"),
            is_renamed: has_note("calls rlock_mutex_lock") || file.imports.keys().any(is_renamed),
        };
        if magic == Some(&MAGIC.to_ne_bytes()) {
            // The texts of the headers' weak symbols, and one that is in every static C++ runtime.
            file.copy = Some(Callers {
                is_rebuilt: file.usage.is_rebuilt,
                renamed: Families::all_if(has("built with rlock.h too")),
                untouched: Families::all_if(has("terminate called without an active exception")),
            });
        } else if Role::of(&file.soname) != Role::Archive
            || magic.is_some_and(|it| it.starts_with(b"rlockr"))
        {
            return Err(io::Error::other(
                "it holds another version of rlock; ask that version's command",
            ));
        }
        Ok(file)
    }

    fn parse(bytes: &[u8]) -> object::Result<Self> {
        let elf = ElfFile64::<Endianness>::parse(bytes)?;
        let (endian, symbols, sections) =
            (elf.endian(), elf.elf_dynamic_symbol_table(), elf.elf_section_table());
        let mut file =
            Self { is_program: elf.elf_header().e_type(endian) == elf::ET_EXEC, ..Self::default() };
        for segment in elf.elf_program_headers() {
            for entry in segment.dynamic(endian, bytes)?.unwrap_or_default() {
                match entry.tag32(endian) {
                    Some(elf::DT_NEEDED) => file.has_dependencies = true,
                    Some(elf::DT_DEBUG) => file.is_program = true,
                    Some(elf::DT_SONAME) => {
                        file.soname = entry.string(endian, symbols.strings())?.into()
                    }
                    _ => {}
                }
            }
        }
        let versions = sections.versions(endian, bytes)?.unwrap_or_default();
        for (index, symbol) in
            symbols.enumerate().filter(|(_, symbol)| !symbol.is_undefined(endian))
        {
            if !versions.version_index(endian, index).is_hidden() {
                file.definitions.insert(symbols.symbol_name(endian, symbol)?.into());
            }
        }
        for (_, relocation) in elf.dynamic_relocations().into_iter().flatten() {
            let object::RelocationTarget::Symbol(index @ SymbolIndex(1..)) = relocation.target()
            else {
                continue;
            };
            let symbol = symbols.symbol(index)?;
            if symbol.is_undefined(endian) {
                let import = file
                    .imports
                    .entry(symbols.symbol_name(endian, symbol)?.into())
                    .or_insert(Import::Data);
                if let object::RelocationFlags::Elf {
                    r_type: elf::R_X86_64_JUMP_SLOT | elf::R_AARCH64_JUMP_SLOT,
                } = relocation.flags()
                {
                    *import = Import::Call;
                }
            }
        }
        Ok(file)
    }
}
