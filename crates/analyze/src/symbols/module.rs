//! One executable or library: its layout, symbols and source lines.

use std::cell::OnceCell;
use std::ffi::OsStr;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use addr2line::Loader;
use cpp_demangle::DemangleOptions;
use object::{Object, ObjectSegment, ObjectSymbol, SegmentFlags, SymbolKind};

use super::debug_file;
use super::elf::with_elf;
use super::unwind::Tables;
use rlock_report::model::Frame;

/// Template arguments can make a name of many kilobytes.
const MAX_NAME_CHARS: usize = 200;

struct Segment {
    addresses: Range<u64>,
    file: Range<u64>,
    is_code: bool,
}

/// An executable or library. Its addresses are those in the file, as `nm` shows them.
pub struct Module {
    /// The path as /proc/PID/maps spells it.
    listed: PathBuf,
    path: PathBuf,
    segments: Vec<Segment>,
    /// The file with the debugging information, which may be this one.
    debug_file: OnceCell<PathBuf>,
    /// Sorted by address. Of several names for one address, the preferred one is last.
    symbols: OnceCell<Vec<(Range<u64>, String)>>,
    lines: OnceCell<Option<Loader>>,
    tables: OnceCell<Option<Tables>>,
}

/// Undoes /proc's escaping of a newline as `\012`, unless a file really has that name.
fn on_disk(listed: &Path) -> PathBuf {
    let (mut rest, mut bytes) = (listed.as_os_str().as_bytes(), Vec::new());
    while let Some((&byte, after)) = rest.split_first() {
        let (byte, after) = rest.strip_prefix(br"\012").map_or((byte, after), |it| (b'\n', it));
        bytes.push(byte);
        rest = after;
    }
    if listed.exists() { listed.into() } else { OsStr::from_bytes(&bytes).into() }
}

impl Module {
    /// A file that cannot be read gives a module that knows only its path.
    pub fn open(listed: &Path) -> Self {
        let path = on_disk(listed);
        let segments = with_elf(&path, |elf| {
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
        });
        let (segments, (debug_file, symbols, lines, tables)) =
            (segments.unwrap_or_default(), Default::default());
        Self { listed: listed.into(), path, segments, debug_file, symbols, lines, tables }
    }

    pub fn is_listed_as(&self, path: &Path) -> bool {
        self.listed == path
    }

    pub fn path(&self) -> String {
        self.path.to_string_lossy().into()
    }

    fn debug_file(&self) -> &Path {
        let find = || with_elf(&self.path, |elf| debug_file::find(&self.path, elf)).flatten();
        self.debug_file.get_or_init(|| find().unwrap_or_else(|| self.path.clone()))
    }

    pub fn tables(&self) -> Option<&Tables> {
        self.tables.get_or_init(|| with_elf(&self.path, |elf| Tables::read(elf))?).as_ref()
    }

    /// The load bias: what to subtract from an address in memory to get the file's address. The
    /// code at file `offset` is `mapped` in memory.
    pub fn bias(&self, mapped: &Range<u64>, offset: u64) -> u64 {
        let end = offset.saturating_add(mapped.end.saturating_sub(mapped.start));
        let code = (self.segments.iter())
            .find(|code| code.is_code && code.file.start < end && offset < code.file.end);
        let shift = code.map_or(0, |code| code.addresses.start.wrapping_sub(code.file.start));
        mapped.start.wrapping_sub(offset).wrapping_sub(shift)
    }

    pub fn contains(&self, address: u64) -> bool {
        self.segments.iter().any(|segment| segment.addresses.contains(&address))
    }

    /// The symbol around an address, and how far in the address is.
    pub fn symbol(&self, address: u64) -> Option<(String, u64)> {
        let symbols = self.symbols.get_or_init(|| self.read_symbols());
        let after = symbols.partition_point(|(range, _)| range.start <= address);
        let (range, name) = symbols[..after].last().filter(|(range, _)| address < range.end)?;
        Some((demangle(name), address - range.start))
    }

    fn read_symbols(&self) -> Vec<(Range<u64>, String)> {
        let mut paths = vec![self.debug_file(), &self.path];
        paths.dedup();
        let mut symbols = Vec::new();
        for path in paths {
            with_elf(path, |elf| {
                for symbol in elf.symbols().chain(elf.dynamic_symbols()) {
                    if matches!(symbol.kind(), SymbolKind::Text | SymbolKind::Data)
                        && symbol.size() > 0
                        && let Ok(name) = symbol.name_bytes()
                    {
                        let range =
                            symbol.address()..symbol.address().saturating_add(symbol.size());
                        symbols.push((range, String::from_utf8_lossy(name).into_owned()));
                    }
                }
            });
        }
        symbols.sort_by_key(|(range, name)| (range.start, !name.starts_with("__")));
        symbols
    }

    /// The frames of the call that returns to `address`: inlined functions first.
    pub fn frames(&self, address: u64) -> Vec<Frame> {
        let offset = address.saturating_sub(1);
        let bare = Frame { module: Some(self.path()), offset, ..Frame::default() };
        let lines = self.lines.get_or_init(|| Loader::new(self.debug_file()).ok());
        let mut found = lines.as_ref().and_then(|lines| lines.find_frames(offset).ok());
        let mut frames = Vec::new();
        while let Some(Ok(Some(frame))) = found.as_mut().map(|found| found.next()) {
            let name = frame.function.as_ref().and_then(|function| function.raw_name().ok());
            frames.push(Frame {
                function: name.map(|name| demangle(&name)),
                file: frame.location.as_ref().and_then(|place| place.file).map(String::from),
                line: frame.location.and_then(|place| place.line),
                ..bare.clone()
            });
        }
        let mut outer = frames.pop().unwrap_or(bare);
        outer.function = outer.function.or_else(|| Some(self.symbol(offset)?.0));
        frames.push(outer);
        frames
    }
}

fn demangle(name: &str) -> String {
    let cpp = || {
        let symbol = cpp_demangle::Symbol::new(name).ok().filter(|_| name.starts_with("_Z"))?;
        symbol.demangle(&DemangleOptions::new().no_params().no_return_type()).ok()
    };
    let rust = rustc_demangle::try_demangle(name).ok().map(|name| format!("{name:#}"));
    rust.or_else(cpp).as_deref().unwrap_or(name).chars().take(MAX_NAME_CHARS).collect()
}
