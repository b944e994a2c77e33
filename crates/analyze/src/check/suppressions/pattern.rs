//! A suppression's pattern, and a set that finds which of many patterns match a name.

use aho_corasick::{AhoCorasick, BuildError};
use foldhash::HashMap;

/// Matches any part of a name. `*` is any text, and `^` and `$` are the name's ends.
pub struct Pattern {
    /// Without the `^` and the `$`.
    body: String,
    at_start: bool,
    at_end: bool,
}

impl Pattern {
    /// A `$` before the last character stands for itself.
    pub fn new(text: &str) -> Self {
        let (text, at_start) = text.strip_prefix('^').map_or((text, false), |it| (it, true));
        let (text, at_end) = text.strip_suffix('$').map_or((text, false), |it| (it, true));
        Self { body: text.into(), at_start, at_end }
    }

    /// As ThreadSanitizer reads it: the first `$` ends the pattern.
    pub fn of_sanitizer(text: &str) -> Self {
        Self::new(text.split_inclusive('$').next().unwrap_or(text))
    }

    pub fn is_match(&self, name: &str) -> bool {
        // In ThreadSanitizer, nothing matches an empty name, and a lone `$` matches nothing.
        if name.is_empty() || (self.body.is_empty() && self.at_end) {
            return false;
        }
        let (mut pieces, mut rest) = (self.body.split('*'), name);
        if self.at_start {
            let Some(after) = rest.strip_prefix(pieces.next().unwrap_or("")) else { return false };
            rest = after;
        }
        if self.at_end {
            let Some(last) = pieces.next_back() else { return rest.is_empty() };
            let Some(before) = rest.strip_suffix(last) else { return false };
            rest = before;
        }
        pieces.all(|piece| rest.split_once(piece).map(|(_, after)| rest = after).is_some())
    }

    /// Texts that every matching name contains, once it has a [`BORDER`] at each end.
    fn literals(&self) -> Vec<String> {
        let [start, end] = [self.at_start, self.at_end].map(|is| if is { BORDER } else { "" });
        let whole = format!("{start}{}{end}", self.body);
        whole.split('*').filter(|it| !it.is_empty()).map(String::from).collect()
    }
}

/// Stands for an end of a name in the search for literals. No pattern contains it.
const BORDER: &str = "\n";

/// One pass over a name finds the patterns whose rarest literal it contains. Only those are tried,
/// so a match costs about the same with ten patterns as with ten thousand.
pub struct PatternSet {
    searcher: AhoCorasick,
    /// For each of the searcher's literals: the patterns that need it, each with its id.
    patterns: Vec<Vec<(usize, Pattern)>>,
}

impl PatternSet {
    pub fn new(patterns: Vec<(usize, Pattern)>) -> Result<Self, BuildError> {
        let mut counts = HashMap::<String, usize>::default();
        for literal in patterns.iter().flat_map(|(_, pattern)| pattern.literals()) {
            *counts.entry(literal).or_default() += 1;
        }
        let mut groups = HashMap::<String, Vec<_>>::default();
        for (id, pattern) in patterns {
            let rarest =
                pattern.literals().into_iter().min_by_key(|it| (counts[it], usize::MAX - it.len()));
            groups.entry(rarest.unwrap_or(BORDER.into())).or_default().push((id, pattern));
        }
        let (literals, patterns): (Vec<_>, _) = groups.into_iter().unzip();
        Ok(Self { searcher: AhoCorasick::new(literals)?, patterns })
    }

    /// The ids of the patterns that match `name`.
    pub fn matches(&self, name: &str) -> Vec<usize> {
        let bordered = format!("{BORDER}{name}{BORDER}");
        let found = self.searcher.find_overlapping_iter(&bordered);
        let mut literals = Vec::from_iter(found.map(|it| it.pattern().as_usize()));
        literals.sort_unstable();
        literals.dedup();
        let candidates = literals.into_iter().flat_map(|literal| &self.patterns[literal]);
        candidates.filter(|(_, pattern)| pattern.is_match(name)).map(|&(id, _)| id).collect()
    }
}
