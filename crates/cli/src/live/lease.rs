//! Switches on recording in a process that was started without diagnostics, by writing to its
//! memory as a debugger would. The recording is leased: it stops by itself unless we keep renewing
//! it.

use std::fs::File;
use std::io;
use std::mem::offset_of;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use rlock_analyze::process::Task;
use rlock_core::sys::ticks;
use rlock_interpose::Verdict;
use rlock_record::format::{LEASE, MAGIC, Recording};
use rlock_record::switch::{RECORDER, Switch};

use super::process::Process;
use super::switches::{self, is_switch, read};
use crate::message::Failure;

const RENEWAL: Duration = Duration::from_millis(100);

pub struct Lease {
    /// What each copy of the library left to libc.
    pub verdicts: Vec<Verdict>,
    switches: Arc<Switches>,
    /// Dropping the sender ends the thread.
    renewer: Option<(Sender<()>, JoinHandle<()>)>,
}

/// The [`Switch`] of each copy of the library in the process. The first is the leader, which owns
/// the recording.
struct Switches {
    memory: File,
    addresses: Vec<u64>,
}

impl Lease {
    /// The inner error says why the process cannot be asked to record.
    pub fn find(process: &Process) -> Result<Result<Self, &'static str>, Failure> {
        let (mappings, memory) = (process.mappings()?, process.memory()?);
        if mappings.iter().any(|it| it.path.to_string_lossy().contains("/rlock/_rlock.")) {
            return Ok(Err("has Python's locks, which record only under --profile"));
        }
        let program =
            std::fs::read_link(Task::any_alive(process.id).path("exe")).unwrap_or_default();
        let copies = switches::find(&memory, &mappings);
        let stays =
            |path: &Path| path == program || path.to_string_lossy().contains("librlock_preload");
        let mut found: Vec<_> =
            copies.iter().map(|it| (!it.is_this_release, !stays(&it.path), it.address)).collect();
        found.sort_unstable();
        let has_library = mappings.iter().any(|it| it.path.to_string_lossy().contains("/librlock"));
        match found[..] {
            // Other copies read the first one's switch, so it must be one that is never unloaded.
            [(false, true, _), ..] => found.truncate(1),
            [(false, false, _), ..] => found.retain(|&(is_foreign, ..)| !is_foreign),
            [] if !has_library => return Ok(Err("does not run on rlock")),
            _ => return Ok(Err("runs on another version of rlock")),
        }
        if process.is_sandboxed() {
            return Ok(Err("has a seccomp filter, which may kill it for starting a recording"));
        }
        let addresses = found.into_iter().map(|(.., address)| address).collect();
        let verdicts = copies.iter().filter_map(|it| it.verdict).collect();
        Ok(Ok(Self { verdicts, switches: Arc::new(Switches { memory, addresses }), renewer: None }))
    }

    /// Starts the recording. A separate thread renews the lease, because looking up symbols can
    /// take longer than a lease lasts.
    pub fn take(&mut self, process: &Process) -> Result<(), Failure> {
        let cannot =
            |error: io::Error| process.failure(&format!("cannot be asked to record: {error}"));
        let switches = Arc::clone(&self.switches);
        switches.write(switches.addresses[0], offset_of!(Switch, error), 0).map_err(cannot)?;
        switches.renew().map_err(cannot)?;
        let (sender, receiver) = mpsc::channel();
        let renew = move || {
            while receiver.recv_timeout(RENEWAL) == Err(RecvTimeoutError::Timeout)
                && switches.renew().is_ok()
            {}
        };
        self.renewer = Some((sender, thread::Builder::new().spawn(renew).map_err(cannot)?));
        Ok(())
    }

    /// The address of the process's recording. `None` until the process has created it, in its next
    /// call that could wait.
    pub fn recording(&self, process: &Process) -> Result<Option<u64>, Failure> {
        match (self.switches.mapping(), self.switches.leader_field(offset_of!(Switch, error))) {
            (None, Some(error @ 1..)) => {
                let error = io::Error::from_raw_os_error(error as i32);
                Err(process.failure(&format!("could not make the file to record in: {error}")))
            }
            (mapping, _) => Ok(mapping),
        }
    }

    /// The address of a recording that the process made for an earlier observer.
    pub fn earlier_recording(&self) -> Option<u64> {
        self.switches.mapping()
    }

    /// Whether the process has called `exec`, or has unloaded the library.
    pub fn is_lost(&self) -> bool {
        !is_switch(&self.switches.memory, self.switches.addresses[0])
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let Some((sender, thread)) = self.renewer.take() else { return };
        drop(sender);
        // If the process has not started recording, cancel the request. If it has, let the lease
        // expire, since other observers may share it.
        if thread.join().is_ok() && self.switches.mapping().is_none() {
            let _ = self.switches.turn(false);
        }
    }
}

impl Switches {
    /// Reads a field of the leader's switch.
    fn leader_field(&self, offset: usize) -> Option<u64> {
        let leader = self.addresses[0];
        is_switch(&self.memory, leader).then(|| read(&self.memory, leader, offset))?
    }

    fn mapping(&self) -> Option<u64> {
        self.leader_field(offset_of!(Switch, mapping)).filter(|&address| address != 0)
    }

    fn write(&self, address: u64, offset: usize, value: u64) -> io::Result<()> {
        if read(&self.memory, address, offset) == Some(value) {
            return Ok(());
        }
        self.memory.write_all_at(&value.to_ne_bytes(), address + offset as u64)
    }

    /// Extends the lease, and turns the switches on again in case it had expired.
    fn renew(&self) -> io::Result<()> {
        let is_ours =
            |&at: &u64| read(&self.memory, at, offset_of!(Recording, magic)) == Some(MAGIC);
        if let Some(recording) = self.mapping().filter(is_ours) {
            self.write(recording, offset_of!(Recording, lease), ticks() + LEASE)?;
        }
        self.turn(true)
    }

    fn turn(&self, is_on: bool) -> io::Result<()> {
        for &switch in self.addresses.iter().filter(|&&at| is_switch(&self.memory, at)) {
            self.write(switch, offset_of!(Switch, leader), self.addresses[0])?;
            let (place, mut watchers) = (switch + offset_of!(Switch, watchers) as u64, [0]);
            self.memory.read_exact_at(&mut watchers, place)?;
            if (watchers[0] & RECORDER != 0) != is_on {
                self.memory.write_all_at(&[watchers[0] ^ RECORDER], place)?;
            }
        }
        Ok(())
    }
}
