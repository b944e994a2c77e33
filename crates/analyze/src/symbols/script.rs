//! Stores an interpreter's stacks in a recording, and reads them back.
//!
//! Each frame is stored as a JSON text, and the stack as a JSON list of those texts' labels. The
//! list's own label takes the place of a return address.

use rlock_record::{Caller, Recorder};
use serde::Serialize;

use rlock_report::model::{Frame, Stack};

/// An empty stack.
pub const NOWHERE: Caller = Caller::script(0);

/// The frame that begins a lock's origin and names its class, such as `RLock`.
pub fn class_frame(class: &str) -> Frame {
    Frame { function: Some(class.into()), library: Some(true), ..Frame::default() }
}

/// The class, if this frame came from [`class_frame`].
pub(super) fn class_of(frame: &Frame) -> Option<&str> {
    frame.function.as_deref().filter(|_| frame.library.is_some() && frame.file.is_none())
}

fn keep(recorder: Recorder, value: &impl Serialize) -> u16 {
    recorder.text(&serde_json::to_vec(value).unwrap_or_default())
}

/// Writes a stack to the recording.
pub fn caller(recorder: Recorder, frames: impl Iterator<Item = Frame>) -> Caller {
    Caller::script(keep(recorder, &Vec::from_iter(frames.map(|frame| keep(recorder, &frame)))))
}

/// Reads a stack that [`caller`] wrote, without the frames that the recording had no room for.
/// `text` looks up a label.
pub(super) fn read(label: u16, text: impl Fn(u16) -> Option<Vec<u8>>) -> Stack {
    let labels = text(label).and_then(|list| serde_json::from_slice::<Vec<u16>>(&list).ok());
    let frame = |label| serde_json::from_slice(&text(label)?).ok();
    labels.into_iter().flatten().filter_map(frame).collect()
}
