//! Suppressions: ThreadSanitizer's format, narrower entries that each accept one step, and entries
//! that accept a gap in the check.

mod pattern;
mod subject;
#[cfg(test)]
mod tests;

use std::cell::{Cell, RefCell};
use std::path::Path;
use std::sync::Arc;

use foldhash::HashMap;
use rlock_report::escape;
use rlock_report::model::frames::file_name;
use rlock_report::model::{Frame, Gap, read_text};

use super::order::Acceptance;
use crate::symbols::demangle;
use pattern::{Pattern, PatternSet};
pub use subject::{Subject, stable_name};

/// ThreadSanitizer's types for what the checker does not look for.
const OTHER_TYPES: [&str; 5] = ["race", "race_top", "thread", "signal", "called_from_lib"];
/// Marks a narrow entry, which is matched against a [`Subject`]'s description instead of its
/// stacks.
const ARROW: &str = " -> ";

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Type {
    /// Cycles in lock order.
    Deadlock,
    /// All other findings.
    Mutex,
    /// Gaps in the check.
    Incomplete,
}

impl Type {
    fn name(self) -> &'static str {
        match self {
            Self::Deadlock => "deadlock",
            Self::Mutex => "mutex",
            Self::Incomplete => "incomplete",
        }
    }
}

/// What an entry's pattern is matched against.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Target {
    /// The names of locks, functions, files and modules; or those of a gap.
    Names,
    /// A [`Subject`]'s descriptions.
    Description,
}

struct Entry {
    of: Type,
    pattern: String,
    /// `FILE:LINE`.
    origin: String,
    has_matched: Cell<bool>,
}

impl Entry {
    fn compile(&self) -> (Target, Pattern) {
        match self.of {
            Type::Incomplete => (Target::Names, Pattern::new(&self.pattern)),
            _ if self.pattern.contains(ARROW) => (Target::Description, Pattern::new(&self.pattern)),
            _ => (Target::Names, Pattern::of_sanitizer(&self.pattern)),
        }
    }
}

#[derive(Default)]
pub struct Suppressions {
    entries: Vec<Entry>,
    /// A pattern's id is its index in `entries`.
    sets: HashMap<(Type, Target), PatternSet>,
    /// Whether an entry matches each symbol that has been tried, since demangling is slow.
    symbols: RefCell<HashMap<(Type, Arc<str>), bool>>,
}

/// Parses one line. `None` for a blank line, a comment, or a type that only ThreadSanitizer uses.
fn parse(line: &str) -> Result<Option<(Type, &str)>, String> {
    let is_comment = |&(at, _): &(usize, _)| at == 0 || line[..at].ends_with(char::is_whitespace);
    let line =
        line[..line.match_indices('#').find(is_comment).map_or(line.len(), |it| it.0)].trim();
    if line.is_empty() {
        return Ok(None);
    }
    let quoted = |text: &str| format!("'{}'", escape(String::from_iter(text.chars().take(60))));
    let no_type =
        || format!("{} has no type; write deadlock:PATTERN or mutex:PATTERN", quoted(line));
    let (name, pattern) = line.split_once(':').ok_or_else(no_type)?;
    let (name, pattern) = (name.trim().to_lowercase(), pattern.trim());
    match [Type::Deadlock, Type::Mutex, Type::Incomplete].into_iter().find(|it| it.name() == name) {
        None if OTHER_TYPES.contains(&name.as_str()) => Ok(None),
        None if pattern.starts_with(':') => Err(no_type()),
        None => Err(format!("{} is not a type; use deadlock, mutex or incomplete", quoted(&name))),
        Some(_) if pattern.is_empty() => Err(format!("{} has no pattern", quoted(line))),
        Some(_) if pattern.contains(['\0', char::REPLACEMENT_CHARACTER]) => {
            Err("its pattern is not in UTF-8; save the file so".into())
        }
        Some(of) => Ok(Some((of, pattern))),
    }
}

impl Suppressions {
    /// Adds a file's entries, and returns its text.
    pub fn load(&mut self, path: &Path) -> Result<String, String> {
        let text = read_text(path)?.replace("\r\n", "\n").replace('\r', "\n");
        for (number, line) in (1..).zip(text.lines()) {
            // Concatenated files may have a byte-order mark each.
            let entry = parse(line.trim_start_matches('\u{feff}'));
            if let Some((of, pattern)) = entry.map_err(|cause| format!("line {number}: {cause}"))? {
                let (pattern, origin) = (pattern.into(), format!("{}:{number}", path.display()));
                self.entries.push(Entry { of, pattern, origin, has_matched: false.into() });
            }
        }
        self.build_sets()?;
        Ok(text)
    }

    fn build_sets(&mut self) -> Result<(), String> {
        let mut groups = HashMap::<_, Vec<_>>::default();
        for (id, entry) in self.entries.iter().enumerate() {
            let (target, pattern) = entry.compile();
            groups.entry((entry.of, target)).or_default().push((id, pattern));
        }
        for (key, patterns) in groups {
            let set = PatternSet::new(patterns).map_err(|it| format!("it is too large: {it}"))?;
            self.sets.insert(key, set);
        }
        self.symbols.get_mut().clear();
        Ok(())
    }

    /// Whether no entry could accept a finding.
    pub fn is_empty(&self) -> bool {
        self.sets.keys().all(|&(of, _)| of == Type::Incomplete)
    }

    /// Whether an entry matches any of `texts`. Marks every entry that does as used.
    fn matches(
        &self,
        of: Type,
        target: Target,
        texts: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> bool {
        let Some(set) = self.sets.get(&(of, target)) else { return false };
        let ids = Vec::from_iter(texts.into_iter().flat_map(|text| set.matches(text.as_ref())));
        ids.iter().for_each(|&id| self.entries[id].has_matched.set(true));
        !ids.is_empty()
    }

    fn matches_symbol(&self, of: Type, symbol: &Arc<str>) -> bool {
        *self.symbols.borrow_mut().entry((of, symbol.clone())).or_insert_with(|| {
            let names = [demangle::name(symbol), demangle::signature(symbol)];
            // GCC's ThreadSanitizer closes nested templates with `> >`, and Clang's with `>>`.
            let joined = names.each_ref().map(|name| name.replace(" >", ">"));
            self.matches(of, Target::Names, names.iter().chain(&joined))
        })
    }

    fn matches_frame(&self, of: Type, frame: &Frame) -> bool {
        let paths = [&frame.file, &frame.module].into_iter().flatten();
        let names = paths.flat_map(|path| [path, file_name(path)]).chain(frame.function.as_deref());
        self.matches(of, Target::Names, names)
            | frame.symbol.as_ref().is_some_and(|symbol| self.matches_symbol(of, symbol))
    }

    /// This tries every name, even after a match, so that no matching entry is reported as unused.
    pub fn acceptance(&self, subject: &Subject) -> Acceptance {
        let (of, uses) = (subject.of, subject.uses.iter());
        let is_known = self.matches(of, Target::Description, &subject.descriptions);
        let mut is_ignored = self.matches(of, Target::Names, uses.clone().map(|it| &it.lock.name));
        if self.sets.contains_key(&(of, Target::Names)) {
            for frame in uses.flat_map(|used| used.stack.iter().chain(&used.lock.first_used)) {
                is_ignored |= self.matches_frame(of, frame);
            }
        }
        match (is_ignored, is_known) {
            (true, _) => Acceptance::Ignored,
            (false, true) => Acceptance::Known,
            (false, false) => Acceptance::New,
        }
    }

    /// The entries for cycles that match a lock's name. This does not mark them as used.
    pub fn matching_name(&self, name: &str) -> Vec<usize> {
        self.sets.get(&(Type::Deadlock, Target::Names)).map_or(Vec::new(), |set| set.matches(name))
    }

    pub fn accepts_gap(&self, gap: &Gap) -> bool {
        self.matches(Type::Incomplete, Target::Names, gap.names())
    }

    /// The entries that have matched nothing, as `FILE:LINE: ENTRY`.
    pub fn unused(&self) -> Vec<String> {
        let unused = self.entries.iter().filter(|entry| !entry.has_matched.get());
        unused.map(|it| format!("{}: {}:{}", it.origin, it.of.name(), it.pattern)).collect()
    }
}
