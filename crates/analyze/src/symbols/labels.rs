//! Reads the recording's labels. A label is a 16-bit id for a stack or a text that the recorder has
//! stored; 0 is none.

use rlock_record::format::{Recording, Word, is_text};
use rlock_report::model::frames::file_name;

/// The label's first word, which is a stack's layout or a text's mark, and the rest.
pub(super) fn label(file: &Recording, label: u16) -> Option<(u64, &[Word])> {
    let (first, rest) = file.labels.get(usize::from(label).checked_sub(1)?)?.split_first()?;
    Some((first.get(), rest))
}

/// The text with this label, unless it is empty or a stack.
pub(super) fn bytes(file: &Recording, text: u16) -> Option<Vec<u8>> {
    let (_, words) = label(file, text).filter(|&(first, _)| is_text(first))?;
    let bytes = words.iter().flat_map(|word| word.get().to_le_bytes());
    let bytes: Vec<u8> = bytes.take_while(|&byte| byte != 0).collect();
    (!bytes.is_empty()).then_some(bytes)
}

pub(crate) fn text(file: &Recording, label: u16) -> Option<String> {
    Some(String::from_utf8_lossy(&bytes(file, label)?).into())
}

/// `None` if no Python interpreter ran. Otherwise, whether the locks of Python code were recorded,
/// and not just the interpreter's own.
pub(crate) fn python_coverage(file: &Recording) -> Option<bool> {
    let is_python = |path: Vec<u8>| {
        let path = String::from_utf8_lossy(&path);
        let rest = file_name(&path).trim_start_matches("lib").strip_prefix("python");
        rest.is_some_and(|rest| !rest.starts_with(|next: char| !next.is_ascii_digit()))
    };
    let mut paths = file.mappings_in_use().filter_map(|(_, it)| bytes(file, it.labels()[0]));
    let is_seen = file.sees_python.get() != 0;
    (is_seen || file.had_python.get() != 0 || paths.any(is_python)).then_some(is_seen)
}
