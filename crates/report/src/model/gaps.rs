//! What a check did not cover.

use std::iter;

use serde::{Deserialize, Serialize};

use super::frames::file_name;

/// Something that went unchecked: a program, a kind of lock, or whatever lay beyond a limit.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Gap {
    /// A program's file name, a kind of lock, or a limit. It is the same from run to run.
    pub name: String,
    /// Other names that a pattern may match, such as the program's path.
    #[serde(default)]
    pub aliases: Vec<String>,
    /// A whole clause, which says what went unchecked and why.
    pub reason: String,
    /// Whether an `incomplete:` entry matched one of its names.
    #[serde(default)]
    pub accepted: bool,
}

impl Gap {
    pub fn new(name: impl Into<String>, reason: impl Into<String>) -> Self {
        Self { name: name.into(), aliases: Vec::new(), reason: reason.into(), accepted: false }
    }

    /// A gap in the program at `path`. `what` follows the path, as in "is statically linked".
    pub fn in_program(path: &str, what: &str) -> Self {
        Self::new(file_name(path), format!("{path} {what}")).also_named(path)
    }

    pub fn also_named(mut self, alias: &str) -> Self {
        if self.names().all(|name| name != alias) {
            self.aliases.push(alias.into());
        }
        self
    }

    /// What the pattern of an `incomplete:` entry is matched against.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        iter::once(&self.name).chain(&self.aliases).map(String::as_str)
    }

    /// The line of a suppression file that accepts it.
    pub fn entry(&self) -> String {
        format!("incomplete:{}", exact_pattern(&self.name))
    }
}

/// The narrowest pattern of a suppression that matches `name`. A character that would start a
/// comment, end the line or be refused becomes `*`.
pub fn exact_pattern(name: &str) -> String {
    let is_unsafe = |it: char| it == '#' || it == char::REPLACEMENT_CHARACTER || it.is_control();
    format!("^{}$", name.replace(is_unsafe, "*"))
}
