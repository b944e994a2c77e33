//! Runs the program as a child process, for which this one stands in. Signals, stops and the exit
//! status are passed on, so that from outside the program seems to have replaced this process.
//!
//! It cannot really do so: the report must be written, and the status chosen, after the program has
//! ended in any way, and before its parent learns of that.

use std::ffi::{OsStr, c_int};
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::fd::{AsRawFd, IntoRawFd};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::Duration;
use std::{env, mem, process, ptr, thread};

use libc::{SIG_DFL, SIG_SETMASK, SIGCHLD, SIGKILL, pid_t};
use rlock_report::model::End;

use super::relay::Relay;
use super::signals::{every_signal, raise_by_default, unblock};
use super::witness::Witness;
use crate::message::Failure;

/// In each of these, systemd names the process for which other variables are meant.
const PID_VARIABLES: [&str; 3] = ["LISTEN_PID", "WATCHDOG_PID", "SYSTEMD_EXEC_PID"];

pub struct Child {
    pid: pid_t,
    /// Disconnected once the program has ended.
    running: Receiver<()>,
}

/// Opens /dev/null on any closed descriptor from 0 to 2, so that our own files do not land there.
/// `exec` closes them again for the program.
pub fn fill_closed_streams() {
    while let Ok(null) = File::options().read(true).write(true).open("/dev/null")
        && null.as_raw_fd() <= 2
    {
        let _ = null.into_raw_fd();
    }
}

impl Child {
    /// Forks, and calls `start` in the child. If that returns, the child prints the failure, and
    /// the inner error is its exit status.
    pub fn spawn(
        command: &[&OsStr],
        start: impl FnOnce() -> Failure,
    ) -> io::Result<Result<Self, c_int>> {
        let (mut failures, mut failure) = io::pipe()?;
        // The program starts when the witness has closed its copy of `unready`.
        let (mut ready, unready) = io::pipe()?;
        // SAFETY: valid arguments throughout. This process has one thread, so its child may do
        // anything.
        let pid = unsafe {
            let (parent, mut mask) = (libc::getpid(), mem::zeroed());
            libc::sigprocmask(SIG_SETMASK, &every_signal(), &mut mask);
            // If SIGCHLD is ignored, the kernel discards the child's status.
            let on_child = libc::signal(SIGCHLD, SIG_DFL);
            let pid = libc::fork();
            if pid == 0 {
                // We cannot forward SIGKILL, so have the kernel kill the child when we die.
                libc::prctl(libc::PR_SET_PDEATHSIG, SIGKILL);
                if libc::getppid() != parent {
                    libc::raise(SIGKILL);
                }
                drop(unready);
                let _ = ready.read(&mut [0]);
                take_over_variables(parent);
                libc::signal(SIGCHLD, on_child);
                libc::sigprocmask(SIG_SETMASK, &mask, ptr::null_mut());
                let status = start().report();
                let _ = failure.write_all(&[status as u8]);
                libc::_exit(status);
            }
            pid
        };
        if pid < 0 {
            return Err(io::Error::last_os_error());
        }
        drop(failure);
        let (sender, running) = mpsc::channel();
        let this = Self { pid, running };
        // On a thread of its own, so that a slow look-up of symbols delays no signal.
        let relay = Witness::start(pid, command).and_then(|witness| {
            thread::Builder::new().spawn(move || {
                relay_until_end(pid, Relay::new(pid, witness));
                drop(sender);
            })
        });
        relay.inspect_err(|_| this.kill())?;
        close_inherited_files();
        drop(unready);
        let mut status = [0];
        if failures.read_exact(&mut status).is_ok() {
            this.wait(Duration::MAX, || {});
            return Ok(Err(status[0].into()));
        }
        Ok(Ok(this))
    }

    /// Waits for the program to end, and calls `each_period` meanwhile.
    pub fn wait(&self, period: Duration, mut each_period: impl FnMut()) -> End {
        while self.running.recv_timeout(period) == Err(RecvTimeoutError::Timeout) {
            each_period();
        }
        let mut status = 0;
        // SAFETY: our child, and a place for its status.
        unsafe { libc::waitpid(self.pid, &mut status, 0) };
        // Let Ctrl-C interrupt the report. SIGPIPE stays blocked, so that a closed pipe cannot
        // change the status.
        unblock(libc::SIGINT);
        if libc::WIFSIGNALED(status) {
            End::Signal(libc::WTERMSIG(status))
        } else {
            End::Status(libc::WEXITSTATUS(status))
        }
    }

    pub fn id(&self) -> u32 {
        self.pid as u32
    }

    pub fn kill(&self) {
        // SAFETY: the child has not been waited for, so the id is still its own.
        unsafe { libc::kill(self.pid, SIGKILL) };
    }
}

/// In the child: what a service manager addressed to `parent` is for this process.
///
/// # Safety
/// This process has one thread.
unsafe fn take_over_variables(parent: pid_t) {
    let is_parents = |name: &&str| env::var(name).is_ok_and(|id| id.parse() == Ok(parent));
    // SAFETY: the caller's promise.
    unsafe {
        if is_parents(&"LISTEN_PID") {
            // An optional second id of the same process.
            env::remove_var("LISTEN_PIDFDID");
        }
        for name in PID_VARIABLES.into_iter().filter(is_parents) {
            env::set_var(name, process::id().to_string());
        }
    }
}

/// Passes on signals and stops. It leaves the program a zombie, so that its id stays its own.
fn relay_until_end(program: pid_t, mut relay: Relay) {
    // The program's status, or the signal that stopped it, if it has had one of these events.
    let poll = |events| {
        // SAFETY: any bytes are a `siginfo_t`, and the call fills it in or leaves its id 0.
        unsafe {
            let mut info: libc::siginfo_t = mem::zeroed();
            libc::waitid(libc::P_PID, program as libc::id_t, &mut info, events | libc::WNOHANG);
            (info.si_pid() != 0).then(|| info.si_status())
        }
    };
    while poll(libc::WEXITED | libc::WNOWAIT).is_none() {
        match poll(libc::WSTOPPED) {
            // A SIGSTOP to the program alone is followed by a SIGCONT to it alone, which would
            // leave us stopped.
            None | Some(libc::SIGSTOP) => relay.step(),
            // So that a shell sees the job stop.
            Some(signal) => raise_by_default(signal),
        }
    }
    relay.finish();
}

pub(super) fn open_descriptors() -> impl Iterator<Item = c_int> {
    let entries = fs::read_dir("/proc/self/fd").into_iter().flatten().flatten();
    Vec::from_iter(entries.filter_map(|it| it.file_name().to_str()?.parse().ok())).into_iter()
}

/// Closes our copies of the inherited descriptors, except standard error, so that a pipe's reader
/// sees the end when the program closes it.
fn close_inherited_files() {
    if let Ok(null) = File::options().read(true).write(true).open("/dev/null") {
        for stream in [0, 1] {
            // SAFETY: nothing here owns these two.
            unsafe { libc::dup2(null.as_raw_fd(), stream) };
        }
    }
    for descriptor in open_descriptors().filter(|&descriptor| descriptor > 2) {
        // SAFETY: all that this process opens has FD_CLOEXEC, so nothing here owns one without.
        unsafe {
            if libc::fcntl(descriptor, libc::F_GETFD) == 0 {
                libc::close(descriptor);
            }
        }
    }
}

/// Returns the program's exit status, or ends this process with the signal that killed the program.
pub fn exit_like(end: End) -> c_int {
    match end {
        End::Status(status) => status,
        End::Running(_) => unreachable!("the child has been waited for"),
        End::Signal(signal) => {
            // Our core dump would overwrite the program's.
            // SAFETY: no preconditions.
            unsafe { libc::prctl(libc::PR_SET_DUMPABLE, 0) };
            raise_by_default(signal);
            128 + signal
        }
    }
}
