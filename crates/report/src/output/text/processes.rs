//! Which process made a finding.

use super::Page;
use crate::model::{Process, Use};

/// How many processes of one finding are named.
const MAX_PROCESSES: usize = 4;
const SECRET_NAMES: [&str; 7] = ["pass", "pwd", "secret", "token", "key", "auth", "credential"];
const HIDDEN: &str = "***";

fn is_secret(name: &str) -> bool {
    let name = name.to_lowercase();
    SECRET_NAMES.iter().any(|it| name.contains(it))
}

/// Hides the value in `--password=VALUE` or `TOKEN=VALUE`, and the user and password in a URL.
fn without_secret(word: &str) -> String {
    let mut settings = word.match_indices('=').map(|(at, _)| &word[..=at]);
    if let Some(start) = settings.find(|start| is_secret(start)) {
        return format!("{}{HIDDEN}", without_user(start));
    }
    without_user(word)
}

fn without_user(word: &str) -> String {
    let url =
        word.split_once("://").and_then(|(scheme, it)| Some((scheme, it.rsplit_once('@')?.1)));
    url.map_or(word.into(), |(scheme, host)| format!("{scheme}://{HIDDEN}@{host}"))
}

/// A command, without what looks like a secret. The text often ends up in a public log.
fn shown(command: &[String]) -> String {
    let mut words = Vec::new();
    let mut is_value_secret = false;
    for word in command {
        let shown = if is_value_secret { HIDDEN.into() } else { without_secret(word) };
        let is_plain = !shown.is_empty() && !shown.contains(char::is_whitespace);
        words.push(if is_plain { shown } else { format!("'{shown}'") });
        is_value_secret = word.starts_with('-') && !word.contains('=') && is_secret(word);
    }
    words.join(" ")
}

impl Page {
    pub(super) fn processes<'a>(&mut self, uses: impl IntoIterator<Item = &'a Use>) {
        let mut named = Vec::new();
        for process in uses.into_iter().filter_map(|it| it.process.as_ref()) {
            let Process { id, forked, command } = process;
            if named.len() < MAX_PROCESSES && !named.contains(&process) {
                named.push(process);
                let fork = if *forked { " or a fork of it" } else { "" };
                self.line(format!("  in process {id}{fork}: {}", shown(command)));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_looks_like_a_secret_is_hidden() {
        let command =
            "./t case_7 --Password=a=b --api-key c -v DB_TOKEN=d --db=pg://u:e@host/f n=1";
        assert_eq!(
            shown(&Vec::from_iter(command.split(' ').map(String::from))),
            "./t case_7 --Password=*** --api-key *** -v DB_TOKEN=*** --db=pg://***@host/f n=1"
        );
    }
}
