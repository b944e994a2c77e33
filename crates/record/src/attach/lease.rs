//! Recording on request, in a program that was started with none.
//!
//! The first call that finds the switch on makes the recording. That stays for the life of the
//! process, since any thread may be inside it, and locks keep its ids. The observer holds a lease,
//! which it must keep renewing: once that runs out, the program turns the switch off by itself.
//!
//! A recording is one process's. The child of a `fork` makes another, when it is asked to record.

use core::ffi::c_long;
use core::ptr::with_exposed_provenance;

use libc::syscall;
use rlock_core::sys::ticks;

use super::file::map_descriptor;
use crate::errno::keeping_errno;
use crate::format::{FILE_NAME, LEASE, MAGIC, PROFILE, Recording};
use crate::recorder::{LEASED, OFF, Recorder, STATE, prepare};
use crate::switch::{self, SWITCH, Switch};

/// Starts to record, if the observer is still there.
#[cold]
pub(super) fn start() -> Option<Recorder> {
    let leader = with_exposed_provenance::<Switch>(SWITCH.leader.get() as usize);
    // SAFETY: null, or the observer has just found a switch there.
    let leader = unsafe { leader.as_ref() }.unwrap_or(&SWITCH);
    if leader.mapping.get() == 0 {
        keeping_errno(|| create(leader));
    }
    let mapping = leader.mapping.get();
    let Some(file) = recording_at(mapping).filter(|file| ticks() < file.lease.get()) else {
        switch::turn_recorder_off();
        return None;
    };
    // These holds may have ended while nothing was recorded.
    let holds = file.thread_slots.iter().flat_map(|slot| &slot.addresses);
    holds.filter(|address| address.get() != 0).for_each(|address| address.set(0));
    prepare(file);
    STATE.set(mapping | PROFILE | LEASED);
    Recorder::attached()
}

/// Leaves the parent's recording, if an observer asked for it.
pub(super) extern "C" fn after_fork_in_child() {
    if SWITCH.leader.get() == 0 {
        return;
    }
    switch::turn_recorder_off();
    STATE.set(OFF);
    if let mapping @ 1.. = SWITCH.mapping.take() {
        SWITCH.inherited.set(mapping);
    }
}

/// `address` is from a [`Switch`].
fn recording_at(address: u64) -> Option<&'static Recording> {
    // SAFETY: null, or a mapping that `create` made, which is never removed.
    unsafe { with_exposed_provenance::<Recording>(address as usize).as_ref() }
}

/// Makes the recording, or sets `leader.error`. The descriptor stays open, for observers to find.
fn create(leader: &Switch) {
    const SIZE: usize = size_of::<Recording>();
    const FLAGS: c_long = (libc::MFD_CLOEXEC | libc::MFD_ALLOW_SEALING) as _;
    const SEALS: c_long = (libc::F_SEAL_SHRINK | libc::F_SEAL_GROW) as _;
    /// Far from the numbers that a program expects its next `open` to return.
    const LOWEST_DESCRIPTOR: c_long = 100;
    // SAFETY: the calls get valid arguments, and any bytes are a valid `Recording`.
    unsafe {
        // A file over this limit would bring SIGXFSZ.
        let mut limit = [u64::MAX; 2];
        syscall(libc::SYS_prlimit64, 0, libc::RLIMIT_FSIZE, 0usize, limit.as_mut_ptr());
        if limit[0] < SIZE as u64 {
            return leader.error.set(libc::EFBIG as u64);
        }
        let mut descriptor = syscall(libc::SYS_memfd_create, FILE_NAME.as_ptr(), FLAGS);
        if descriptor < 0 {
            return leader.error.set(*libc::__errno_location() as u64);
        }
        let higher = syscall(libc::SYS_fcntl, descriptor, libc::F_DUPFD_CLOEXEC, LOWEST_DESCRIPTOR);
        if higher >= 0 {
            syscall(libc::SYS_close, descriptor);
            descriptor = higher;
        }
        let is_sized = syscall(libc::SYS_ftruncate, descriptor, SIZE) == 0
            && syscall(libc::SYS_fcntl, descriptor, libc::F_ADD_SEALS, SEALS) == 0;
        match is_sized.then(|| map_descriptor(descriptor)).flatten() {
            Some(file) => {
                // The locks still have the labels that they got before the fork.
                if let Some(inherited) = recording_at(leader.inherited.get()) {
                    file.labels.copy_from(&inherited.labels);
                }
                file.started.set(ticks());
                file.lease.set(ticks() + LEASE);
                file.modes.set(PROFILE);
                file.magic.set(MAGIC);
                let address = core::ptr::from_ref(file).expose_provenance();
                if leader.mapping.replace(0, address as u64) {
                    return;
                }
                file.magic.set(0);
                syscall(libc::SYS_munmap, address, SIZE);
            }
            None => leader.error.set(*libc::__errno_location() as u64),
        }
        syscall(libc::SYS_close, descriptor);
    }
}
