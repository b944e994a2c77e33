//! Text that is safe to show on a terminal.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

/// Spells out control characters, invisible characters and bytes that are not UTF-8.
pub fn escape(text: impl AsRef<OsStr>) -> String {
    let mut shown = String::new();
    for chunk in text.as_ref().as_bytes().utf8_chunks() {
        let mut before = ' ';
        for character in chunk.valid().chars() {
            if matches!(character, ' '..='~') || is_text(before, character) {
                shown.push(character);
            } else {
                shown.extend(character.escape_debug());
            }
            before = character;
        }
        shown.extend(chunk.invalid().escape_ascii().map(char::from));
    }
    shown
}

/// Whether a character outside printable ASCII is ordinary text. Combining marks are, after a
/// letter, and so are the joiners in Persian and Indic words.
fn is_text(before: char, character: char) -> bool {
    let is_in_word = !before.is_ascii() || before.is_ascii_alphanumeric();
    // A string's `escape_debug` leaves a combining mark alone unless it comes first.
    let is_mark = || format!("a{character}").escape_debug().count() == 2;
    match character {
        '\u{200c}' | '\u{200d}' => !before.is_ascii(),
        '\u{3000}' => true,
        _ => character.escape_debug().len() == 1 || (is_in_word && is_mark()),
    }
}
