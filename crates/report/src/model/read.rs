//! Reads a saved report or another text file. An error is the cause, worded for the user.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use encoding_rs::UTF_8;
use serde::Deserialize;
use serde_json::Value;

use crate::escape;
use crate::model::{FORMAT, Report, VERSION};

const MAX_BYTES: u64 = 256 << 20;
const FOREIGN: &str = "it is not an rlock report, which `rlock run --json FILE` saves";
const PRECEDED: &str = "it has other text before the report; remove what precedes the report's `{`";

/// The fields that every version has.
#[derive(Deserialize)]
struct Heading {
    format: Option<Value>,
    version: Option<Value>,
}

/// Reads a report in UTF-8, or in UTF-16 with a byte-order mark.
pub fn read(path: &Path) -> Result<Report, String> {
    let bytes = load(path)?;
    let (whole, encoding, is_malformed) = UTF_8.decode(&bytes);
    let text = whole.trim();
    if text.is_empty() {
        return Err("it is empty".into());
    }
    if !text.starts_with('{') {
        return Err(if text.contains(&format!("\"{FORMAT}\"")) { PRECEDED } else { FOREIGN }.into());
    }
    let heading: Heading = match serde_json::from_str(text) {
        // This comes first, because a truncated file may end in the middle of a character.
        Err(error) if error.is_eof() => {
            return Err(format!("it is truncated: it stops in line {}", error.line()));
        }
        _ if is_malformed && text.contains(FORMAT) => {
            let valid = whole.lines().take_while(|it| !it.contains(char::REPLACEMENT_CHARACTER));
            let line = valid.count() + 1;
            return Err(format!("line {line} is not in {}; save the file so", encoding.name()));
        }
        Err(error) if text.contains(FORMAT) => return Err(damaged(&error)),
        Err(_) => return Err(FOREIGN.into()),
        Ok(heading) => heading,
    };
    if heading.format.as_ref().and_then(Value::as_str) != Some(FORMAT) {
        return Err(FOREIGN.into());
    }
    match heading.version.as_ref().and_then(Value::as_u64) {
        Some(VERSION) => serde_json::from_str(text).map_err(|error| damaged(&error)),
        Some(newer @ VERSION..) => Err(format!(
            "it has version {newer} of the format, and this rlock reads version {VERSION}; \
             use a newer rlock"
        )),
        _ => Err("it is damaged: its version is not written as a whole number from 1 up".into()),
    }
}

/// Reads a text file in the same encodings as [`read`]. Malformed bytes become U+FFFD.
pub fn read_text(path: &Path) -> Result<String, String> {
    Ok(UTF_8.decode(&load(path)?).0.into())
}

fn damaged(error: &serde_json::Error) -> String {
    format!("it is damaged: {}", escape(error.to_string()))
}

fn load(path: &Path) -> Result<Vec<u8>, String> {
    let file = File::open(path).map_err(|error| error.to_string())?;
    let mut bytes = Vec::new();
    // A pipe or a device reports no size, so the read is limited too.
    let size = file.metadata().map_or(0, |status| status.len());
    if size <= MAX_BYTES {
        file.take(MAX_BYTES + 1).read_to_end(&mut bytes).map_err(|error| error.to_string())?;
    }
    if size.max(bytes.len() as u64) > MAX_BYTES {
        return Err(format!("it is too large: the limit is {} MiB", MAX_BYTES >> 20));
    }
    Ok(bytes)
}
