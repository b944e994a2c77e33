//! The flame graph: each lock, and above it the stacks that held it while others waited.

use std::io::{self, Write};

use inferno::flamegraph::{self, Options, TextTruncateDirection};

use crate::escape;
use crate::model::holders::Holders;
use crate::model::{Contended, Profile};

const NOTHING: &str = r#"<svg xmlns="http://www.w3.org/2000/svg" width="400" height="40">
<text x="10" y="25" font-family="monospace">No thread waited for a lock.</text>
</svg>
"#;

pub fn draw(profile: &Profile, out: &mut dyn Write) -> io::Result<()> {
    let holders = Holders::new(profile);
    let lines: Vec<String> = profile.locks.iter().flat_map(|it| folded(it, &holders)).collect();
    if lines.is_empty() {
        return out.write_all(NOTHING.as_bytes());
    }
    let mut options = Options::default();
    options.title = "Waiting, by lock and by the holder that caused it".into();
    options.count_name = "µs".into();
    options.name_type = "Lock or holder:".into();
    options.deterministic = true;
    options.text_truncate_direction = TextTruncateDirection::Right;
    flamegraph::from_lines(&mut options, lines.iter().map(String::as_str), out)
        .map_err(io::Error::other)
}

/// One line for each holder, and one for the waiting that none was charged with.
fn folded(contended: &Contended, holders: &Holders<'_>) -> Vec<String> {
    // In the folded format, a semicolon separates frames and a space precedes the count.
    let safe = |text: &str| escape(text).replace(';', ",").replace(' ', "\u{a0}");
    let line = |frames: &str, ns: u64| format!("{frames} {}", ns.div_ceil(1000).min(1 << 48));
    let lock = safe(&format!("{} {}", contended.lock.kind, contended.lock.name));
    let rest = contended.uncharged().wait_ns;
    let mut lines = Vec::new();
    for holder in &contended.holders {
        let stack = holders.hold(&holder.locked_at, &holder.unlocked_at).stack();
        let frames: String =
            stack.iter().rev().map(|frame| format!(";{}", safe(&frame.describe()))).collect();
        lines.push(line(&format!("{lock}{frames}"), holder.caused.wait_ns));
    }
    lines.extend((rest > 0).then(|| line(&lock, rest)));
    lines
}
