//! The profile in pprof's format. Messages and fields are those of its `profile.proto`.

use std::collections::HashMap;
use std::io::{self, Write};

use flate2::Compression;
use flate2::write::GzEncoder;
use prost::Message;

use crate::escape;
use crate::model::frames::skip_wrappers;
use crate::model::holders::Holders;
use crate::model::{Frame, Report, Waiting};

/// The names of the sample types, a count and a time each: for holders, for their waiters, and for
/// other waits.
const SIDES: [[&str; 2]; 3] =
    [["contentions", "delay"], ["waits", "waited"], ["other_waits", "other_waited"]];

#[derive(Message)]
struct Profile {
    #[prost(message, repeated, tag = "1")]
    sample_types: Vec<ValueType>,
    #[prost(message, repeated, tag = "2")]
    samples: Vec<Sample>,
    #[prost(message, repeated, tag = "3")]
    mappings: Vec<Mapping>,
    #[prost(message, repeated, tag = "4")]
    locations: Vec<Location>,
    #[prost(message, repeated, tag = "5")]
    functions: Vec<Function>,
    #[prost(string, repeated, tag = "6")]
    strings: Vec<String>,
    #[prost(uint64, tag = "10")]
    duration_nanos: u64,
    #[prost(uint64, tag = "14")]
    default_sample_type: u64,
}

#[derive(Message)]
struct ValueType {
    #[prost(uint64, tag = "1")]
    name: u64,
    #[prost(uint64, tag = "2")]
    unit: u64,
}

#[derive(Message)]
struct Sample {
    #[prost(uint64, repeated, tag = "1")]
    locations: Vec<u64>,
    #[prost(uint64, repeated, tag = "2")]
    values: Vec<u64>,
    #[prost(message, repeated, tag = "3")]
    labels: Vec<Label>,
}

#[derive(Message)]
struct Label {
    #[prost(uint64, tag = "1")]
    key: u64,
    #[prost(uint64, tag = "2")]
    text: u64,
}

/// A profile has a single mapping, which tells pprof not to look for symbols.
#[derive(Message)]
struct Mapping {
    #[prost(uint64, tag = "1")]
    id: u64,
    #[prost(bool, tag = "7")]
    has_functions: bool,
}

#[derive(Message)]
struct Location {
    #[prost(uint64, tag = "1")]
    id: u64,
    #[prost(uint64, tag = "2")]
    mapping: u64,
    #[prost(message, repeated, tag = "4")]
    lines: Vec<Line>,
}

#[derive(Message)]
struct Line {
    #[prost(uint64, tag = "1")]
    function: u64,
    #[prost(uint64, tag = "2")]
    line: u64,
}

#[derive(Message)]
struct Function {
    #[prost(uint64, tag = "1")]
    id: u64,
    #[prost(uint64, tag = "2")]
    name: u64,
    #[prost(uint64, tag = "4")]
    file: u64,
}

#[derive(Default)]
struct Builder {
    profile: Profile,
    strings: HashMap<String, u64>,
    functions: HashMap<[u64; 2], u64>,
    locations: HashMap<[u64; 2], u64>,
}

impl Builder {
    fn string(&mut self, text: &str) -> u64 {
        *self.strings.entry(escape(text)).or_insert_with_key(|text| {
            self.profile.strings.push(text.clone());
            self.profile.strings.len() as u64 - 1
        })
    }

    fn location(&mut self, frame: &Frame) -> u64 {
        let name = self.string(&frame.function.clone().unwrap_or_else(|| frame.describe()));
        let file = self.string(frame.file.as_deref().unwrap_or_default());
        let Profile { functions, locations, .. } = &mut self.profile;
        let function = *self.functions.entry([name, file]).or_insert_with(|| {
            functions.push(Function { id: functions.len() as u64 + 1, name, file });
            functions.len() as u64
        });
        let line = frame.line.unwrap_or(0).into();
        *self.locations.entry([function, line]).or_insert_with(|| {
            let (id, lines) = (locations.len() as u64 + 1, vec![Line { function, line }]);
            locations.push(Location { id, mapping: 1, lines });
            id
        })
    }

    fn sample(&mut self, side: usize, waiting: Waiting, stack: &[Frame], [kind, name]: [&str; 2]) {
        let unknown = [Frame { function: Some("[unknown]".into()), ..Frame::default() }];
        let stack = if stack.is_empty() { &unknown } else { stack };
        let mut values = vec![0; 2 * SIDES.len()];
        values[2 * side..][..2].copy_from_slice(&[waiting.waits, waiting.wait_ns]);
        let labels = [("kind", kind), ("lock", name)].into_iter().filter(|it| !it.1.is_empty());
        let label = |(key, text)| Label { key: self.string(key), text: self.string(text) };
        let labels = labels.map(label).collect();
        let locations = stack.iter().map(|frame| self.location(frame)).collect();
        self.profile.samples.push(Sample { locations, values, labels });
    }
}

pub fn write(report: &Report, out: &mut dyn Write) -> io::Result<()> {
    let Some(profile) = &report.profile else { return Ok(()) };
    let mut builder = Builder::default();
    builder.string("");
    for (name, unit) in SIDES.iter().flat_map(|side| side.iter().zip(["count", "nanoseconds"])) {
        let sample_type = ValueType { name: builder.string(name), unit: builder.string(unit) };
        builder.profile.sample_types.push(sample_type);
    }
    builder.profile.default_sample_type = builder.string(SIDES[0][1]);
    builder.profile.duration_nanos = report.elapsed_ns;
    builder.profile.mappings.push(Mapping { id: 1, has_functions: true });
    let holders = Holders::new(profile);
    for contended in &profile.locks {
        let labels = [&*contended.lock.kind, &contended.lock.name];
        for holder in &contended.holders {
            let hold = holders.hold(&holder.locked_at, &holder.unlocked_at);
            builder.sample(0, holder.caused, &hold.stack(), labels);
        }
        let uncharged = contended.uncharged();
        if uncharged.wait_ns > 0 {
            builder.sample(0, uncharged, &[], labels);
        }
        for waiter in &contended.waiters {
            builder.sample(1, waiter.waited, skip_wrappers(&waiter.stack), labels);
        }
    }
    for other in profile.other_waits.iter().flatten() {
        let waiting = Waiting { waits: other.waits, wait_ns: other.wait_ns };
        let labels = [&*other.kind, other.name.as_deref().unwrap_or_default()];
        builder.sample(2, waiting, skip_wrappers(&other.stack), labels);
    }
    let mut out = GzEncoder::new(out, Compression::fast());
    out.write_all(&builder.profile.encode_to_vec())?;
    out.finish().map(drop)
}
