//! A small process that tells which signals were sent to more than `rlock`.
//!
//! A signal does not say to whom else it went. The witness is in the same process group, session
//! and cgroup as the program, and has its arguments, but nobody knows its id. So a signal that
//! reaches the witness was sent to a set of processes, and the program has it too.

use std::ffi::{CStr, OsStr, c_int};
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::time::Duration;
use std::{iter, ptr, slice};

use libc::{SIGCONT, SIGKILL, SIGSTOP, pid_t};
use rlock_analyze::process::Task;

use super::child::open_descriptors;
use super::signals::Signal;

/// Its name in `ps`. Without "rlock" in it, so that `pkill rlock` does not reach it.
pub const NAME: &CStr = c"signal-witness";
/// How often each of the witness and `rlock` looks whether the other has been stopped.
const POLL: Duration = Duration::from_millis(100);

/// A signal's number and sender. On the socket, zeros end a list of them.
pub type Seen = (c_int, pid_t);

pub struct Witness {
    pid: pid_t,
    socket: UnixStream,
}

impl Witness {
    /// The caller has one thread, and has blocked every signal. The witness keeps none of its
    /// descriptors, and closes them only once it is ready.
    pub fn start(program: pid_t, command: &[&OsStr]) -> io::Result<Self> {
        let (socket, theirs) = UnixStream::pair()?;
        socket.set_read_timeout(Some(POLL))?;
        theirs.set_read_timeout(Some(POLL))?;
        let rlock = Task::main_thread(std::process::id());
        // SAFETY: this process has one thread, so its child may do anything. The child never
        // returns, so nothing there uses a descriptor that it has closed.
        unsafe {
            match libc::fork() {
                -1 => Err(io::Error::last_os_error()),
                0 => {
                    set_title(command);
                    for descriptor in open_descriptors().filter(|&it| it != theirs.as_raw_fd()) {
                        libc::close(descriptor);
                    }
                    let _ = serve(&theirs, rlock, program);
                    libc::_exit(0)
                }
                pid => Ok(Self { pid, socket }),
            }
        }
    }

    /// The signals that the witness has received since the last call; none if it has been killed.
    /// Those that went to the process group have reached this process too by then.
    pub fn take(&self) -> Vec<Seen> {
        let _ = (&self.socket).write_all(&[0]);
        let seen = iter::from_fn(|| self.read()).collect();
        // The kernel signals a group's members one by one, under a lock that this call also takes.
        // SAFETY: no preconditions. It leaves the group as it is.
        unsafe { libc::setpgid(0, libc::getpgrp()) };
        seen
    }

    fn read(&self) -> Option<Seen> {
        let mut words = [[0; 4]; 2];
        while let Err(error) = (&self.socket).read_exact(words.as_flattened_mut()) {
            if error.kind() != ErrorKind::WouldBlock {
                return None;
            }
            // The whole group was stopped, and then only `rlock` was continued.
            if Task::main_thread(self.pid as u32).is_stopped() {
                // SAFETY: our child, which has not been waited for.
                unsafe { libc::kill(self.pid, SIGCONT) };
            }
        }
        let [number, sender] = words.map(i32::from_ne_bytes);
        (number != 0).then_some((number, sender))
    }
}

impl Drop for Witness {
    fn drop(&mut self) {
        // SAFETY: our child, which has not been waited for.
        unsafe {
            libc::kill(self.pid, SIGKILL);
            libc::waitpid(self.pid, ptr::null_mut(), 0);
        }
    }
}

/// Answers `rlock` until that ends. It also passes on SIGSTOP, which `rlock` cannot catch.
fn serve(mut socket: &UnixStream, rlock: Task, program: pid_t) -> io::Result<()> {
    let mut has_stopped_program = false;
    loop {
        match socket.read_exact(&mut [0]) {
            Ok(()) => {
                // A SIGCONT to the group may have come just before our SIGSTOP, so `rlock` must
                // pass it on.
                let seen = Signal::pending().map(|signal| (signal.number(), signal.sender()));
                let seen = seen.filter(|&(number, _)| !(has_stopped_program && number == SIGCONT));
                for (number, sender) in seen.chain([(0, 0)]) {
                    socket.write_all([number, sender].map(i32::to_ne_bytes).as_flattened())?;
                }
                has_stopped_program = false;
            }
            Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(error),
            Err(_) if rlock.is_stopped() && !Task::main_thread(program as u32).is_stopped() => {
                // SAFETY: `rlock` does not wait for the program while the witness lives.
                unsafe { libc::kill(program, SIGSTOP) };
                has_stopped_program = true;
            }
            Err(_) => {}
        }
    }
}

/// Makes this process's command line [`NAME`] and then `command`, so that `pkill -f` finds it
/// exactly when it finds the program.
fn set_title(command: &[&OsStr]) {
    // SAFETY: a C string.
    unsafe { libc::prctl(libc::PR_SET_NAME, NAME.as_ptr()) };
    let Some(place) = Task::main_thread(std::process::id()).arguments() else { return };
    let (start, length) = (place.start as usize, (place.end - place.start) as usize);
    // SAFETY: the kernel put our arguments there, and we have copied all that we need of them.
    let room =
        unsafe { slice::from_raw_parts_mut(ptr::with_exposed_provenance_mut(start), length) };
    let words = iter::once(NAME.to_bytes()).chain(command.iter().map(|word| word.as_bytes()));
    room.fill(0u8);
    let bytes = words.flat_map(|word| word.iter().chain(&[0]));
    room.iter_mut().zip(bytes).for_each(|(to, from)| *to = *from);
}
