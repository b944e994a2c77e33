//! String tests that call no function of libc's, which the program or a sanitizer may have replaced.

/// What follows `prefix` in `text`.
pub fn after<'a>(text: &'a [u8], prefix: &str) -> Option<&'a [u8]> {
    let (start, rest) = text.split_at_checked(prefix.len())?;
    start.iter().zip(prefix.bytes()).all(|(&one, other)| one == other).then_some(rest)
}

pub fn equal(text: &[u8], other: &str) -> bool {
    after(text, other).is_some_and(<[u8]>::is_empty)
}

pub fn ends_with(text: &[u8], end: &str) -> bool {
    equal(&text[text.len().saturating_sub(end.len())..], end)
}
