//! The layout of the recording: a shared file that starts as zeros, never grows, and takes memory
//! only where it is written.
//!
//! It is private to one build of rlock: [`MAGIC`] changes with the layout. The program can
//! corrupt it, so a reader checks every index. Times are in `rlock_core::sys::ticks`.

mod check;
mod holds;
mod labels;
mod lock;
mod lock_waits;
mod log;
mod other_waits;
mod programs;
mod recording;
mod shared_memory;
mod tables;
mod thread;
mod thread_waits;
mod timeline;

pub use check::{Checker, Event, Limit, Room};
pub use holds::{HOLD_TIMES, HoldTimes, Holder, OPEN_HOLDS, OpenHold, THREAD_SLOTS, ThreadSlot};
pub use labels::{
    ANY_LAYOUT, BRIEF_FRAMES, FRAMES, LABELS, LOGGED_STACK, MAPPINGS, Mapping, NAME_BYTES,
    NO_LABEL, TEXT, WHOLE_FRAMES, image_from, image_of, image_of_label, is_text, late_name_key,
    layout, shape, shared_origin_key,
};
pub use lock::{Access, Kind, Serial, Use, What};
pub use lock_waits::{Contended, LOCKS, ROWS, Row, RowKey, SPINS, Spins};
pub use log::{Log, Record};
pub use other_waits::{OTHER_ROWS, OtherRow, OtherRowKey, SEVERAL, WAKE_SLOTS, WakeSlot};
pub use programs::{ARGUMENT_BYTES, MARKS_USE, Obstacle, ProgramEvent, file_identity};
pub use recording::{CHECK, Dropped, FILE_NAME, LEASE, MAGIC, PROFILE, Recording, VARIABLE};
pub use shared_memory::{Answer, Question, SharedMemory, is_shared_address, shared_address};
pub use tables::{Index, List, Peak, Store, Word, mix, spread};
pub use thread::{Hold, LAST_THREAD_ID, Retake, THREADS, Thread, Threads, Waiting};
pub use thread_waits::{ThreadRow, ThreadRows};
pub use timeline::{Activity, INTERVALS, Interval, SHORTEST_INTERVAL, Timeline};
