//! Stores an interpreter's stacks in a recording, and reads them back.
//!
//! Each frame is stored as a JSON text, and the stack as a JSON list of those texts' labels. The
//! list's own label takes the place of a return address.

use rlock_record::format::Recording;
use rlock_record::{Caller, Recorder};
use serde::Serialize;

use super::labels::{bytes, label};
use rlock_report::model::{Frame, Stack};

/// Ends the list of a scoped stack. No frame has this label.
const SCOPED: u16 = 0;

/// An empty stack.
pub const NOWHERE: Caller = Caller::script(0);

/// The frame that begins a lock's origin. It names the lock's class, such as `RLock`, and any
/// attribute that the lock was stored in, such as `Cache._lock`.
pub fn class_frame(class: &str, attribute: Option<String>) -> Frame {
    Frame {
        function: Some(class.into()),
        module: attribute,
        library: Some(true),
        ..Frame::default()
    }
}

/// Removes the frame from [`class_frame`], if it is there. Returns its class and attribute.
pub(super) fn take_class(origin: &mut Stack) -> (Option<String>, Option<String>) {
    if origin.first().is_none_or(|frame| frame.library.is_none() || frame.file.is_some()) {
        return (None, None);
    }
    let Frame { function, module, .. } = origin.remove(0);
    (function, module)
}

fn keep(recorder: Recorder, value: &impl Serialize) -> u16 {
    recorder.text(&serde_json::to_vec(value).unwrap_or_default())
}

/// Writes a stack to the recording. If it `is_scoped`, the call begins a block whose end releases the
/// lock.
pub fn caller(recorder: Recorder, frames: impl Iterator<Item = Frame>, is_scoped: bool) -> Caller {
    let labels = frames.map(|frame| keep(recorder, &frame)).chain(is_scoped.then_some(SCOPED));
    Caller::script(keep(recorder, &Vec::from_iter(labels)))
}

/// Whether this return address stands for a stack that [`caller`] wrote as scoped.
pub(crate) fn is_scoped(file: &Recording, address: u64) -> bool {
    let list = u16::try_from(address).ok().and_then(|label| bytes(file, label));
    let labels = list.and_then(|list| serde_json::from_slice::<Vec<u16>>(&list).ok());
    labels.is_some_and(|labels| labels.last() == Some(&SCOPED))
}

/// [`is_scoped`], for the stack with this label.
pub(crate) fn is_scoped_stack(file: &Recording, stack: u16) -> bool {
    label(file, stack)
        .and_then(|(_, words)| words.first())
        .is_some_and(|it| is_scoped(file, it.get()))
}

/// Reads a stack that [`caller`] wrote, without the frames that the recording had no room for.
/// `text` looks up a label.
pub(super) fn read(label: u16, text: impl Fn(u16) -> Option<Vec<u8>>) -> Stack {
    let labels = text(label).and_then(|list| serde_json::from_slice::<Vec<u16>>(&list).ok());
    let frame = |label| serde_json::from_slice(&text(label)?).ok();
    labels.into_iter().flatten().filter_map(frame).collect()
}
