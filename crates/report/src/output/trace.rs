//! The timeline in Chrome's trace format, which Perfetto opens.

use std::io::{self, Write};
use std::iter;

use serde_json::{Value, json};

use crate::model::Timeline;

/// A wait is a slice on its thread's track. Holds need not nest, so they are asynchronous events.
pub fn write(timeline: &Timeline, out: &mut dyn Write) -> io::Result<()> {
    let about = json!({"earlier_events_dropped": timeline.is_truncated});
    write!(out, r#"{{"displayTimeUnit":"ns","otherData":{about},"traceEvents":["#)?;
    let mut separators = iter::once("").chain(iter::repeat(","));
    let mut add = |event: Value| write!(out, "{}\n{event}", separators.next().unwrap_or_default());
    for (&(process, thread), name) in &timeline.thread_names {
        let event = |what| json!({"name": what, "ph": "M", "pid": process, "tid": thread, "args": {"name": name}});
        add(event("thread_name"))?;
        if thread == process {
            add(event("process_name"))?;
        }
    }
    let microseconds = |ns: u64| ns as f64 / 1e3;
    for (id, it) in timeline.intervals.iter().enumerate() {
        let event = |phase, at_ns| {
            let category = if it.is_hold { "hold" } else { "wait" };
            json!({"name": *it.title, "cat": category, "ph": phase, "ts": microseconds(at_ns),
                "pid": it.process, "tid": it.thread})
        };
        let mut first = event(if it.is_hold { "b" } else { "X" }, it.start_ns);
        first["args"] = json!({"at": *it.place, "thread": it.thread});
        if it.is_hold {
            let mut last = event("e", it.start_ns + it.length_ns);
            (first["id2"], last["id2"]) = (json!({"local": id}), json!({"local": id}));
            add(first)?;
            add(last)?;
        } else {
            first["dur"] = microseconds(it.length_ns).into();
            add(first)?;
        }
    }
    writeln!(out, "\n]}}")
}
