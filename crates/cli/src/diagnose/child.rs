//! Runs the program as a child process. Signals, stops and the exit status are forwarded, so that
//! from outside it seems to have replaced this process.

use std::ffi::c_int;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::fd::{AsRawFd, IntoRawFd};
use std::time::{Duration, Instant};
use std::{mem, ptr};

use libc::{SIG_DFL, SIG_SETMASK, SIGCHLD, SIGKILL, pid_t, sigset_t};
use rlock_report::model::End;

use crate::message::Failure;

pub struct Child {
    pid: pid_t,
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

fn every_signal() -> sigset_t {
    // SAFETY: any bytes are a set, and this fills it.
    unsafe {
        let mut set = mem::zeroed();
        libc::sigfillset(&mut set);
        set
    }
}

impl Child {
    /// Forks, and calls `start` in the child. If that returns, the child prints the failure, and
    /// the inner error is its exit status.
    pub fn spawn(start: impl FnOnce() -> Failure) -> io::Result<Result<Self, c_int>> {
        let (mut failures, mut failure) = io::pipe()?;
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
        let mut status = [0];
        if failures.read_exact(&mut status).is_ok() {
            // SAFETY: our child.
            unsafe { libc::waitpid(pid, ptr::null_mut(), 0) };
            return Ok(Err(status[0].into()));
        }
        close_inherited_files();
        Ok(Ok(Self { pid }))
    }

    /// Passes signals on until the program ends, and calls `each_period` meanwhile.
    pub fn wait(&self, period: Duration, mut each_period: impl FnMut()) -> End {
        let timeout = libc::timespec { tv_sec: 0, tv_nsec: period.subsec_nanos().into() };
        let mut due = Instant::now() + period;
        loop {
            // SAFETY: any bytes are a `siginfo_t`; the arguments are valid.
            let info = unsafe {
                let mut info = mem::zeroed();
                (libc::sigtimedwait(&every_signal(), &mut info, &timeout) > 0).then_some(info)
            };
            if let Some(info) = info.filter(|info| self.must_forward(info)) {
                self.signal(info.si_signo);
            }
            let mut status = 0;
            // SAFETY: our child, and a place for its status.
            if unsafe { libc::waitpid(self.pid, &mut status, libc::WNOHANG | libc::WUNTRACED) } > 0
            {
                if !libc::WIFSTOPPED(status) {
                    return ended(status);
                }
                self.stop_too(libc::WSTOPSIG(status));
            }
            if Instant::now() >= due {
                each_period();
                due = Instant::now() + period;
            }
        }
    }

    /// Whether a signal that we received must be forwarded, because the program did not get it too.
    fn must_forward(&self, info: &libc::siginfo_t) -> bool {
        // SAFETY: a signal from a process has a sender; the other calls have no preconditions.
        unsafe {
            match (info.si_code, info.si_signo) {
                (..=0, _) => info.si_pid() != self.pid && info.si_pid() != libc::getpid(),
                // A terminal signals the whole process group, but sends SIGHUP only to the session
                // leader.
                (_, libc::SIGHUP) => libc::getsid(0) == libc::getpid(),
                // A timer that was set before `rlock` started.
                (_, libc::SIGALRM) => true,
                _ => false,
            }
        }
    }

    /// Stops this process with the signal that stopped the program, so that a shell sees the job
    /// stop.
    fn stop_too(&self, signal: c_int) {
        // A SIGSTOP to the program alone is followed by a SIGCONT to it alone, which would leave us
        // stopped.
        if signal != libc::SIGSTOP {
            raise_by_default(signal);
        }
    }

    pub fn id(&self) -> u32 {
        self.pid as u32
    }

    pub fn kill(&self) {
        self.signal(SIGKILL);
    }

    fn signal(&self, signal: c_int) {
        // SAFETY: the child has not been waited for, so the id is still its own.
        unsafe { libc::kill(self.pid, signal) };
    }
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
    let entries = fs::read_dir("/proc/self/fd").into_iter().flatten().flatten();
    let open: Vec<c_int> = entries.filter_map(|it| it.file_name().to_str()?.parse().ok()).collect();
    for descriptor in open.into_iter().filter(|&descriptor| descriptor > 2) {
        // SAFETY: all that this process opens has FD_CLOEXEC, so nothing here owns one without.
        unsafe {
            if libc::fcntl(descriptor, libc::F_GETFD) == 0 {
                libc::close(descriptor);
            }
        }
    }
}

fn ended(status: c_int) -> End {
    // Let Ctrl-C interrupt the report. SIGPIPE stays blocked, so that a closed pipe cannot change
    // the status.
    unblock(libc::SIGINT);
    if libc::WIFSIGNALED(status) {
        End::Signal(libc::WTERMSIG(status))
    } else {
        End::Status(libc::WEXITSTATUS(status))
    }
}

/// Drops the signal if it is pending, and lets the next one through.
fn unblock(signal: c_int) {
    // SAFETY: valid arguments.
    unsafe {
        libc::signal(signal, libc::signal(signal, libc::SIG_IGN));
        let mut set = mem::zeroed();
        libc::sigaddset(&mut set, signal);
        libc::sigprocmask(libc::SIG_UNBLOCK, &set, ptr::null_mut());
    }
}

fn raise_by_default(signal: c_int) {
    unblock(signal);
    // SAFETY: valid arguments.
    unsafe {
        libc::signal(signal, SIG_DFL);
        libc::raise(signal);
        libc::sigprocmask(SIG_SETMASK, &every_signal(), ptr::null_mut());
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
