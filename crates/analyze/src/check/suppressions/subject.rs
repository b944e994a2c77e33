//! What a suppression is matched against, and the names in it that survive a rebuild.

use rlock_report::model::frames::{file_name, skip_wrappers};
use rlock_report::model::{Frame, Lock, NamedBy, Use, exact_pattern};

use super::{ARROW, Type};
use crate::symbols::demangle::uncut_function;

/// What an entry is matched against: one step of a cycle, or another finding.
pub struct Subject<'a> {
    pub(super) of: Type,
    /// `HELD -> WANTED in FUNCTION`, or `LOCK -> KIND in FUNCTION`. It has no line and no address.
    /// The first is the narrowest.
    pub(super) descriptions: Vec<String>,
    pub(super) uses: Vec<&'a Use>,
}

impl<'a> Subject<'a> {
    pub fn step(held: &'a Use, then: &'a Use) -> Self {
        let (from, to) = (stable_name(&held.lock), stable_name(&then.lock));
        let describe = |stack| format!("{from}{ARROW}{to} in {}", stable_place(stack));
        let descriptions = vec![describe(above_helpers(held, then)), describe(&then.stack)];
        Self { of: Type::Deadlock, descriptions, uses: vec![held, then] }
    }

    /// `uses` begins with the call that is at fault.
    pub fn finding(kind: &str, uses: Vec<&'a Use>) -> Self {
        let describe = |used: &&Use| {
            format!("{}{ARROW}{kind} in {}", stable_name(&used.lock), stable_place(&used.stack))
        };
        Self {
            of: Type::Mutex,
            descriptions: vec![uses.first().map(describe).unwrap_or_default()],
            uses,
        }
    }

    pub fn description(&self) -> &str {
        &self.descriptions[0]
    }

    /// The narrowest entry that accepts it.
    pub fn entry(&self) -> String {
        format!("{}:{}", self.of.name(), exact_pattern(self.description()))
    }
}

/// The stack of `then`, from the first call in which it differs from that of `held`. A function that
/// took both locks from one line, for different callers, is a wrapper whatever its name is.
fn above_helpers<'a>(held: &Use, then: &'a Use) -> &'a [Frame] {
    let place = |it: &Frame| it.line.map_or(it.offset, u64::from);
    let differ = |(a, b): (&Frame, &Frame)| (&a.function, place(a)) != (&b.function, place(b));
    &then.stack[held.stack.iter().zip(&then.stack).position(differ).unwrap_or(0)..]
}

/// Names a stack's place in a way that survives a rebuild: by its function, without a compiler's
/// suffix. With no symbol, it is an offset in the module.
fn stable_place(stack: &[Frame]) -> String {
    let Some(frame) = skip_wrappers(stack).first() else { return "?".into() };
    match (uncut_function(frame), &frame.module) {
        (Some(name), _) => without_suffix(&name).into(),
        (None, Some(path)) => format!("{}+{:#x}", file_name(path), frame.offset),
        (None, None) => "?".into(),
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
pub(super) fn without_suffix(name: &str) -> &str {
    let name = name.split(" [clone ").next().unwrap_or(name);
    let is_in_c = |letter: char| letter.is_alphanumeric() || "_.".contains(letter);
    name.split_once('.').filter(|_| name.chars().all(is_in_c)).map_or(name, |(stem, _)| stem)
}
