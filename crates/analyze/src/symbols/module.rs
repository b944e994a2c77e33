//! One executable or library: its layout, symbols and source lines.

use std::cell::{Cell, OnceCell};
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::rc::Rc;

use addr2line::Loader;
use object::{Object, ObjectSection, ObjectSegment, ObjectSymbol, SegmentFlags, SymbolKind};
use rlock_report::model::{Frame, Loss};

use super::elf::{Elf, ElfFile};
use super::origin::Origin;
use super::unwind::Tables;
use super::{debug_file, demangle};

struct Segment {
    addresses: Range<u64>,
    file: Range<u64>,
    is_code: bool,
}

type Symbol = (Range<u64>, String);

/// An executable or library. Its addresses are those in the file, as `nm` shows them.
pub struct Module {
    origin: Origin,
    /// The file's inode and when it was last written, if it was found.
    version: Option<(u64, i64, i64)>,
    build_id: Option<String>,
    kept_file: Option<Rc<ElfFile>>,
    segments: Vec<Segment>,
    /// The file with the debugging information, if that is another one.
    debug_file: OnceCell<Option<PathBuf>>,
    /// Sorted by address. Of several names for one address, the preferred one is last.
    symbols: OnceCell<Vec<Symbol>>,
    lines: OnceCell<Option<Loader>>,
    tables: OnceCell<Option<Tables>>,
    loss: Cell<Option<Loss>>,
}

fn read_segments(elf: &Elf<'_>) -> Vec<Segment> {
    let segments = elf.segments().map(|segment| {
        let (start, (offset, length)) = (segment.address(), segment.file_range());
        Segment {
            addresses: start..start.saturating_add(segment.size()),
            file: offset..offset.saturating_add(length),
            is_code: matches!(segment.flags(),
                SegmentFlags::Elf { p_flags } if p_flags & object::elf::PF_X != 0),
        }
    });
    segments.collect()
}

fn read_symbols<'a>(elf: &impl Object<'a>, symbols: &mut Vec<Symbol>) {
    for symbol in elf.symbols().chain(elf.dynamic_symbols()) {
        if matches!(symbol.kind(), SymbolKind::Text | SymbolKind::Data)
            && symbol.size() > 0
            && let Ok(name) = symbol.name_bytes()
        {
            let range = symbol.address()..symbol.address().saturating_add(symbol.size());
            symbols.push((range, String::from_utf8_lossy(name).into_owned()));
        }
    }
}

/// Reads `.gnu_debugdata`: a compressed ELF file with the symbols that were stripped.
fn read_embedded_symbols(elf: &Elf<'_>, symbols: &mut Vec<Symbol>) -> Option<()> {
    let (mut packed, mut bytes) = (elf.section_by_name(".gnu_debugdata")?.data().ok()?, Vec::new());
    lzma_rs::xz_decompress(&mut packed, &mut bytes).ok()?;
    read_symbols(&object::File::parse(&*bytes).ok()?, symbols);
    Some(())
}

impl Module {
    /// A file that cannot be found gives a module that knows only its path and build id.
    pub(super) fn open(origin: Origin, keeps_file: bool) -> Self {
        let file = origin.open().ok();
        let status = file.as_ref().map(|file| &file.status);
        let (debug_file, symbols, lines, tables, loss) = Default::default();
        Self {
            version: status.map(|it| (it.ino(), it.mtime(), it.mtime_nsec())),
            build_id: origin.build_id().map(String::from).or_else(|| file.as_ref()?.build_id()),
            segments: file.as_ref().and_then(|it| it.read(read_segments)).unwrap_or_default(),
            kept_file: file.filter(|_| keeps_file).map(Rc::new),
            origin,
            debug_file,
            symbols,
            lines,
            tables,
            loss,
        }
    }

    pub fn is_found(&self) -> bool {
        self.version.is_some()
    }

    pub fn name(&self) -> (PathBuf, Option<String>) {
        (self.origin.path.clone(), self.build_id.clone())
    }

    /// `other` has the same [`Self::name`].
    pub fn can_serve_for(&self, other: &Self) -> bool {
        self.version == other.version || self.build_id.is_some() && self.is_found()
    }

    pub fn path(&self) -> String {
        self.origin.path.to_string_lossy().into()
    }

    /// Why names are missing, if some were asked for.
    pub fn loss(&self) -> Option<Loss> {
        self.loss.get()
    }

    fn note_loss(&self, loss: Loss) {
        if self.origin.path.is_absolute() && self.loss.get().is_none() {
            self.loss.set(Some(loss));
        }
    }

    fn file(&self) -> Result<Rc<ElfFile>, Loss> {
        match &self.kept_file {
            Some(file) if file.is_unchanged() => Ok(file.clone()),
            Some(_) if self.build_id.is_none() => Err(Loss::Replaced),
            _ => self.origin.open().map(Rc::new),
        }
    }

    /// The file with the debugging information, which may be the module's own.
    fn debug_file(&self) -> Option<Rc<ElfFile>> {
        let own = self.file();
        let separate = self.debug_file.get_or_init(|| {
            let found = debug_file::find(&self.origin, own.as_deref().ok());
            if !matches!(found, Ok(Some(_))) {
                let losses = own.as_ref().err().into_iter().chain(found.as_ref().err());
                losses.for_each(|&loss| self.note_loss(loss));
            }
            Some(found.ok()??.path)
        });
        let separate = separate.as_ref().and_then(|path| ElfFile::open(path).ok());
        separate.filter(|it| it.build_id() == self.build_id).map(Rc::new).or(own.ok())
    }

    pub fn tables(&self) -> Option<&Tables> {
        self.tables.get_or_init(|| self.file().ok()?.read(|elf| Tables::read(elf))?).as_ref()
    }

    /// Where the whole module is in memory, and its load bias: what to subtract from an address
    /// there to get the file's. The code at file `offset` is `mapped` in memory.
    pub fn extent(&self, mapped: Range<u64>, offset: u64) -> (Range<u64>, u64) {
        let end = offset.saturating_add(mapped.end.saturating_sub(mapped.start));
        let code = (self.segments.iter())
            .find(|code| code.is_code && code.file.start < end && offset < code.file.end);
        let shift = code.map_or(0, |code| code.addresses.start.wrapping_sub(code.file.start));
        let bias = mapped.start.wrapping_sub(offset).wrapping_sub(shift);
        let widen = |all: Range<u64>, Segment { addresses: it, .. }: &Segment| {
            all.start.min(it.start.wrapping_add(bias))..all.end.max(it.end.wrapping_add(bias))
        };
        (self.segments.iter().fold(mapped, widen), bias)
    }

    /// The symbol around an address, and how far in the address is.
    pub fn symbol(&self, address: u64) -> Option<(String, u64)> {
        self.mangled_symbol(address).map(|(symbol, offset)| (demangle::name(symbol), offset))
    }

    fn mangled_symbol(&self, address: u64) -> Option<(&str, u64)> {
        let symbols = self.symbols.get_or_init(|| self.read_symbols());
        let after = symbols.partition_point(|(range, _)| range.start <= address);
        let (range, name) = symbols[..after].last().filter(|(range, _)| address < range.end)?;
        Some((name, address - range.start))
    }

    fn read_symbols(&self) -> Vec<Symbol> {
        let mut files = Vec::from_iter(self.debug_file().into_iter().chain(self.file().ok()));
        files.dedup_by(|one, other| one.path == other.path);
        let mut symbols = Vec::new();
        for file in files {
            file.read(|elf| {
                read_embedded_symbols(elf, &mut symbols);
                read_symbols(elf, &mut symbols);
            });
        }
        symbols.sort_by_key(|(range, name)| (range.start, !name.starts_with("__")));
        symbols
    }

    fn read_lines(&self) -> Option<Loader> {
        let file = self.debug_file()?;
        let supplement = debug_file::supplement(&self.origin, &file);
        let supplement = supplement.inspect_err(|&loss| self.note_loss(loss)).ok().flatten();
        Loader::new_with_sup(file.exact_path(), supplement.as_ref().map(ElfFile::exact_path)).ok()
    }

    /// The frames of the call that returns to `address`: inlined functions first.
    pub fn frames(&self, address: u64) -> Vec<Frame> {
        let offset = address.saturating_sub(1);
        let bare = Frame { module: Some(self.path()), offset, ..Frame::default() };
        let lines = self.lines.get_or_init(|| self.read_lines());
        let mut found = lines.as_ref().and_then(|lines| lines.find_frames(offset).ok());
        let mut frames = Vec::new();
        while let Some(Ok(Some(frame))) = found.as_mut().map(|found| found.next()) {
            let name = frame.function.as_ref().and_then(|function| function.raw_name().ok());
            frames.push(Frame {
                function: name.as_deref().map(demangle::short_name),
                symbol: name.as_deref().map(Into::into),
                file: frame.location.as_ref().and_then(|place| place.file).map(String::from),
                line: frame.location.and_then(|place| place.line),
                ..bare.clone()
            });
        }
        let mut outer = frames.pop().unwrap_or(bare);
        // GCC's debugging information gives a local C++ function no namespace or parameters.
        if !outer.symbol.as_deref().is_some_and(demangle::is_cpp)
            && let Some((symbol, _)) = self.mangled_symbol(offset)
            && (outer.function.is_none() || demangle::is_cpp(symbol))
        {
            outer.function.get_or_insert_with(|| demangle::short_name(symbol));
            outer.symbol = Some(symbol.into());
        }
        frames.push(outer);
        frames
    }
}
