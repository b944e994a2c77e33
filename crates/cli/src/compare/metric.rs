//! `--metric`: finds the user's own figure in a run's output.

use regex_lite::{Regex, RegexBuilder};

use crate::message::quote;

#[derive(Clone)]
pub struct Metric(Regex);

impl Metric {
    pub fn new(pattern: &str) -> Result<Self, regex_lite::Error> {
        RegexBuilder::new(pattern).multi_line(true).crlf(true).build().map(Self)
    }

    pub fn pattern(&self) -> &str {
        self.0.as_str()
    }

    /// Takes the last match in the first stream that has one, since a total follows any progress.
    pub fn find(&self, streams: &[String]) -> Result<f64, String> {
        let found = streams.iter().find_map(|text| self.0.captures_iter(text).last());
        let found = found.ok_or("printed nothing that --metric matches")?;
        let text = found.iter().skip(1).flatten().next().map_or(&found[0], |group| group.as_str());
        parse(text.trim()).filter(|number| number.is_normal() && *number > 0.0).ok_or_else(|| {
            format!("printed {} for --metric, which is not a number over 0", quote(text))
        })
    }
}

/// A comma may only separate thousands: `12,5` must not pass for 125.
fn parse(text: &str) -> Option<f64> {
    let digits = |part: &str| part.bytes().take_while(u8::is_ascii_digit).count();
    let is_grouped = text.split(',').skip(1).all(|part| digits(part) == 3);
    text.replace(',', "").parse().ok().filter(|_| is_grouped)
}
