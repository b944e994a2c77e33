//! The timeline in Chrome's trace format, which Perfetto opens.

use std::io::{self, Write};

use serde_json::json;

use crate::model::Timeline;

/// A wait is a slice on its thread's track. Holds need not nest, so they are asynchronous events.
pub fn write(timeline: &Timeline, out: &mut dyn Write) -> io::Result<()> {
    let about = json!({"earlier_events_dropped": timeline.is_truncated});
    write!(out, r#"{{"displayTimeUnit":"ns","otherData":{about},"traceEvents":["#)?;
    let microseconds = |ns: u64| ns as f64 / 1e3;
    for (id, it) in timeline.intervals.iter().enumerate() {
        let event = |phase, at_ns| {
            let category = if it.is_hold { "hold" } else { "wait" };
            json!({"name": *it.title, "cat": category, "ph": phase, "ts": microseconds(at_ns),
                "pid": it.process, "tid": it.thread})
        };
        let mut first = event(if it.is_hold { "b" } else { "X" }, it.start_ns);
        first["args"] = json!({"at": *it.place, "thread": it.thread});
        writeln!(out, "{}", if id == 0 { "" } else { "," })?;
        if it.is_hold {
            let mut last = event("e", it.start_ns + it.length_ns);
            (first["id2"], last["id2"]) = (json!({"local": id}), json!({"local": id}));
            write!(out, "{first},\n{last}")?;
        } else {
            first["dur"] = microseconds(it.length_ns).into();
            write!(out, "{first}")?;
        }
    }
    writeln!(out, "\n]}}")
}
