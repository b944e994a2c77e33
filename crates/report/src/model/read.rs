//! Reads a saved report, and says what is wrong with a file that is not one.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use serde::Deserialize;
use serde_json::Value;

use crate::escape;
use crate::model::{FORMAT, Report, VERSION};

const LARGEST: u64 = 256 << 20;
const FOREIGN: &str = "it is not an rlock report, which `rlock run --json FILE` saves";
const PRECEDED: &str = "it has other text before the report; remove what precedes the report's `{`";

/// The fields that every version has.
#[derive(Deserialize)]
struct Heading {
    format: Option<Value>,
    version: Option<Value>,
}

pub fn read(path: &Path) -> Result<Report, String> {
    let text = decode(load(path)?)?;
    let text = text.trim_start_matches('\u{feff}').trim();
    if text.is_empty() {
        return Err("it is empty".into());
    }
    if !text.starts_with('{') {
        return Err(if text.contains(&format!("\"{FORMAT}\"")) { PRECEDED } else { FOREIGN }.into());
    }
    let heading: Heading = serde_json::from_str(text).map_err(|error| match error {
        _ if error.is_eof() => format!("it is truncated: it stops in line {}", error.line()),
        _ if text.contains(FORMAT) => damaged(&error),
        _ => FOREIGN.into(),
    })?;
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

/// A small file of text. What is not in its encoding becomes U+FFFD.
pub fn read_text(path: &Path) -> Result<String, String> {
    const LARGEST: u64 = 16 << 20;
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(LARGEST + 1).read_to_end(&mut bytes));
    if read.map_err(|error| error.to_string())? as u64 > LARGEST {
        return Err(format!("it is larger than {} MiB", LARGEST >> 20));
    }
    match bytes[..] {
        [0xff, 0xfe, ..] | [0xfe, 0xff, ..] => decode(bytes),
        _ => Ok(String::from_utf8_lossy(&bytes).into()),
    }
}

fn damaged(error: &serde_json::Error) -> String {
    format!("it is damaged: {}", escape(error.to_string()))
}

fn load(path: &Path) -> Result<Vec<u8>, String> {
    let file = File::open(path).map_err(|error| error.to_string())?;
    let mut bytes = Vec::new();
    // A pipe or a device has no size to ask for.
    let size = file.metadata().map_or(0, |status| status.len());
    if size <= LARGEST {
        file.take(LARGEST + 1).read_to_end(&mut bytes).map_err(|error| error.to_string())?;
    }
    if size.max(bytes.len() as u64) > LARGEST {
        return Err(format!("it is too large: a report has at most {} MiB", LARGEST >> 20));
    }
    Ok(bytes)
}

/// UTF-8, or UTF-16 with a byte-order mark. A cut character is left for the parser to notice.
fn decode(bytes: Vec<u8>) -> Result<String, String> {
    let unit: fn([u8; 2]) -> u16 = match bytes[..] {
        [0xff, 0xfe, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] => u16::from_be_bytes,
        _ => {
            return String::from_utf8(bytes).or_else(|error| {
                let text = String::from_utf8_lossy(error.as_bytes()).into_owned();
                match error.utf8_error().error_len() {
                    None => Ok(text),
                    _ if text.contains(FORMAT) => {
                        let valid = &error.as_bytes()[..error.utf8_error().valid_up_to()];
                        let line = valid.split(|&byte| byte == b'\n').count();
                        Err(format!("line {line} is not in UTF-8; save the file so"))
                    }
                    _ => Err(FOREIGN.into()),
                }
            });
        }
    };
    let units: Vec<u16> = bytes.chunks_exact(2).map(|pair| unit([pair[0], pair[1]])).collect();
    Ok(String::from_utf16_lossy(&units))
}
