//! Suppressions: ThreadSanitizer's format, and narrower entries that each accept one step.

use std::cell::Cell;
use std::path::Path;

use super::order::Acceptance;

use rlock_report::escape;
use rlock_report::model::frames::{file_name, skip_wrappers};
use rlock_report::model::read_text;
use rlock_report::model::{Frame, Lock, NamedBy, Use};

/// ThreadSanitizer's types for what the checker does not look for.
const OTHER_TYPES: [&str; 5] = ["race", "race_top", "thread", "signal", "called_from_lib"];
/// Marks a narrow entry, which is matched against a [`Subject`]'s description instead of its
/// stacks.
const ARROW: &str = " -> ";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Type {
    /// Cycles in lock order.
    Deadlock,
    /// All other findings.
    Mutex,
}

impl Type {
    fn name(self) -> &'static str {
        if self == Self::Deadlock { "deadlock" } else { "mutex" }
    }
}

struct Entry {
    of: Type,
    pattern: String,
    /// `FILE:LINE`.
    origin: String,
    has_matched: Cell<bool>,
}

#[derive(Default)]
pub struct Suppressions(Vec<Entry>);

/// What an entry is matched against: one step of a cycle, or another finding.
pub struct Subject<'a> {
    of: Type,
    /// `HELD -> WANTED in FUNCTION`, or `LOCK -> KIND in FUNCTION`. It has no line and no address.
    description: String,
    uses: Vec<&'a Use>,
}

impl<'a> Subject<'a> {
    pub fn step(held: &'a Use, then: &'a Use) -> Self {
        let (from, to) = (stable_name(&held.lock), stable_name(&then.lock));
        let description = format!("{from}{ARROW}{to} in {}", stable_place(&then.stack));
        Self { of: Type::Deadlock, description, uses: vec![held, then] }
    }

    /// `uses` begins with the call that is at fault.
    pub fn finding(kind: &str, uses: Vec<&'a Use>) -> Self {
        let describe = |used: &&Use| {
            format!("{}{ARROW}{kind} in {}", stable_name(&used.lock), stable_place(&used.stack))
        };
        Self { of: Type::Mutex, description: uses.first().map(describe).unwrap_or_default(), uses }
    }

    pub fn description(&self) -> &str {
        &self.description
    }

    /// The narrowest entry that accepts it.
    pub fn entry(&self) -> String {
        let is_safe = |letter: char| letter != '#' && !letter.is_control();
        let pattern = self.description.replace(|letter| !is_safe(letter), "*");
        format!("{}:^{pattern}$", self.of.name())
    }
}

/// Names a stack's place in a way that survives a rebuild: by its function, without a compiler's
/// suffix. With no symbol, it is an offset in the module.
pub fn stable_place(stack: &[Frame]) -> String {
    match skip_wrappers(stack).first() {
        Some(Frame { function: Some(name), .. }) => without_suffix(name).into(),
        Some(Frame { module: Some(path), offset, .. }) => {
            format!("{}+{offset:#x}", file_name(path))
        }
        _ => "?".into(),
    }
}

/// Names a lock in a way that survives a rebuild, with no line or address.
pub fn stable_name(lock: &Lock) -> String {
    match lock.named_by {
        NamedBy::User | NamedBy::Offset => lock.name.clone(),
        NamedBy::Symbol => without_suffix(lock.name.split("+0x").next().unwrap_or("")).into(),
        NamedBy::FirstUse | NamedBy::Address => {
            format!("first used in {}", stable_place(&lock.first_used))
        }
    }
}

/// Strips the suffix that a compiler adds, as in `lock.3`, `update.constprop.0` and `Cache::get
/// [clone .cold]`.
fn without_suffix(name: &str) -> &str {
    let name = name.split(" [clone ").next().unwrap_or(name);
    let is_in_c = |letter: char| letter.is_alphanumeric() || "_.".contains(letter);
    name.split_once('.').filter(|_| name.chars().all(is_in_c)).map_or(name, |(stem, _)| stem)
}

/// Whether `pattern` is in `text`. `*` is any text, and `^` and `$` tie it to the ends.
fn is_match(pattern: &str, text: &str) -> bool {
    let (pattern, at_start) = pattern.strip_prefix('^').map_or((pattern, false), |it| (it, true));
    let (pattern, at_end) = pattern.strip_suffix('$').map_or((pattern, false), |it| (it, true));
    let (mut pieces, mut rest) = (pattern.split('*'), text);
    if at_start {
        let Some(after) = rest.strip_prefix(pieces.next().unwrap_or("")) else { return false };
        rest = after;
    }
    if at_end {
        let before =
            pieces.next_back().map_or(rest.is_empty().then_some(""), |it| rest.strip_suffix(it));
        let Some(before) = before else { return false };
        rest = before;
    }
    pieces.all(|piece| rest.split_once(piece).map(|(_, after)| rest = after).is_some())
}

impl Entry {
    fn matches_frame(&self, frame: &Frame) -> bool {
        // ThreadSanitizer's function names include parameters and ours do not, so also try the
        // pattern without them.
        let is_parameters = |&(at, _): &(usize, _)| {
            self.pattern[..at].ends_with(|last: char| last.is_alphanumeric() || "_>".contains(last))
        };
        let bare = self.pattern.match_indices('(').find(is_parameters);
        let bare = bare.map(|(at, _)| format!("{}$", &self.pattern[..at]));
        let names = [&frame.function, &frame.file, &frame.module].into_iter().flatten();
        let short = [&frame.file, &frame.module].into_iter().flatten().map(|path| file_name(path));
        names.map(String::as_str).chain(short).any(|name| is_match(&self.pattern, name))
            || bare.zip(frame.function.as_ref()).is_some_and(|(bare, name)| is_match(&bare, name))
    }

    /// How this entry treats `subject`.
    fn acceptance(&self, subject: &Subject) -> Acceptance {
        let names = |used: &&Use| {
            is_match(&self.pattern, &used.lock.name)
                || used.stack.iter().chain(&used.lock.first_used).any(|it| self.matches_frame(it))
        };
        match self.pattern.contains(ARROW) {
            _ if self.of != subject.of => Acceptance::New,
            true if is_match(&self.pattern, &subject.description) => Acceptance::Known,
            false if subject.uses.iter().any(names) => Acceptance::Ignored,
            _ => Acceptance::New,
        }
    }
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
    let Some((name, pattern)) = line.split_once(':').filter(|(_, rest)| !rest.starts_with(':'))
    else {
        return Err(format!(
            "{} has no type; write deadlock:PATTERN or mutex:PATTERN",
            quoted(line)
        ));
    };
    let (name, pattern) = (name.trim().to_lowercase(), pattern.trim());
    match [Type::Deadlock, Type::Mutex].into_iter().find(|it| it.name() == name) {
        None if OTHER_TYPES.contains(&name.as_str()) => Ok(None),
        None => Err(format!("{} is not a type; use deadlock or mutex", quoted(&name))),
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
                let origin = format!("{}:{number}", path.display());
                self.0.push(Entry {
                    of,
                    pattern: pattern.into(),
                    origin,
                    has_matched: false.into(),
                });
            }
        }
        Ok(text)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn acceptance(&self, subject: &Subject) -> Acceptance {
        self.0.iter().fold(Acceptance::New, |best, entry| match entry.acceptance(subject) {
            Acceptance::New => best,
            acceptance => {
                entry.has_matched.set(true);
                if best == Acceptance::Ignored { best } else { acceptance }
            }
        })
    }

    /// The entries that have matched nothing, as `FILE:LINE: ENTRY`.
    pub fn unused(&self) -> Vec<String> {
        let unused = self.0.iter().filter(|entry| !entry.has_matched.get());
        unused.map(|it| format!("{}: {}:{}", it.origin, it.of.name(), it.pattern)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_are_threadsanitizers() {
        for pattern in ["get", "^cache_", "_all$", "^cache_get_all$", "c*g*l", "^*get*$", "*"] {
            assert!(is_match(pattern, "cache_get_all"), "{pattern}");
        }
        for pattern in ["put", "^get", "get$", "^cache$", "all*get", "^cache_get*get_all$", "^$"] {
            assert!(!is_match(pattern, "cache_get_all"), "{pattern}");
        }
    }

    #[test]
    fn a_name_loses_only_what_a_compiler_adds() {
        let names = ["lock.3", "update.constprop.0", "A::get [clone .cold]", "f<Ts...>"];
        assert_eq!(names.map(without_suffix), ["lock", "update", "A::get", "f<Ts...>"]);
    }

    #[test]
    fn a_function_may_be_written_with_its_parameters() {
        let frame = Frame { function: Some("Cache::get".into()), ..Frame::default() };
        let matches = |pattern: &str| {
            let (origin, has_matched) = Default::default();
            Entry { of: Type::Mutex, pattern: pattern.into(), origin, has_matched }
                .matches_frame(&frame)
        };
        assert!(matches("^Cache::get(int)$") && !matches("Cache::ge(int)"));
    }
}
