//! The keeper: a process that runs one command, measures it, and ends whatever it leaves behind.
//!
//! It is a subreaper, so the command's orphans become its children. Its children's CPU time is
//! therefore that of the command's whole tree, and no other's. SIGTERM tells it to stop the command,
//! and the kernel sends that too if `rlock` itself is killed.

use std::collections::HashSet;
use std::ffi::c_int;
use std::io::{self, PipeReader};
use std::os::unix::process::CommandExt;
use std::process::{self, Command};
use std::time::{Duration, Instant};
use std::{mem, ptr};

use libc::{SIG_DFL, SIG_SETMASK, SIGCHLD, SIGKILL, SIGTERM, pid_t, sigset_t};
use serde::{Deserialize, Serialize};

/// The time from SIGTERM to SIGKILL.
pub const GRACE: Duration = Duration::from_secs(10);
/// No signal announces a new orphan, so the keeper looks this often while it stops the command.
const TICK: libc::timespec = libc::timespec { tv_sec: 0, tv_nsec: 100_000_000 };

#[derive(Serialize, Deserialize)]
pub struct Outcome {
    /// As `waitpid` gives it.
    pub status: c_int,
    pub elapsed: Duration,
    pub cpu: Duration,
    /// It was still running when the keeper was told to stop it.
    pub was_stopped: bool,
    /// Some process outlasted [`GRACE`].
    pub was_killed: bool,
    pub left_processes: bool,
}

/// Returns the keeper's id, and the pipe on which it sends a `Result<Outcome, String>` as it ends.
pub fn fork(command: Command) -> io::Result<(pid_t, PipeReader)> {
    let (reader, writer) = io::pipe()?;
    // SAFETY: valid arguments throughout. This process has one thread, so its child may do anything.
    let keeper = unsafe {
        let (parent, mut mask) = (libc::getpid(), mem::zeroed());
        // If SIGCHLD is ignored, the kernel discards a child's status.
        libc::signal(SIGCHLD, SIG_DFL);
        libc::sigprocmask(libc::SIG_BLOCK, &awaited_signals(), &mut mask);
        let keeper = libc::fork();
        if keeper == 0 {
            // Away from the terminal, whose Ctrl-C would look like a failure of the command.
            libc::setsid();
            libc::prctl(libc::PR_SET_CHILD_SUBREAPER, 1);
            libc::prctl(libc::PR_SET_PDEATHSIG, SIGTERM);
            if libc::getppid() == parent {
                let outcome = keep(command, mask).map_err(|error| error.to_string());
                let _ = serde_json::to_writer(writer, &outcome);
            }
            libc::_exit(0);
        }
        libc::sigprocmask(SIG_SETMASK, &mask, ptr::null_mut());
        keeper
    };
    if keeper < 0 { Err(io::Error::last_os_error()) } else { Ok((keeper, reader)) }
}

/// `mask` is the signal mask that the command should start with.
fn keep(mut command: Command, mask: sigset_t) -> io::Result<Outcome> {
    // SAFETY: these calls are async-signal-safe, and their arguments are valid.
    unsafe {
        command.process_group(0).pre_exec(move || {
            libc::prctl(libc::PR_SET_PDEATHSIG, SIGKILL);
            libc::signal(SIGTERM, SIG_DFL);
            libc::sigprocmask(SIG_SETMASK, &mask, ptr::null_mut());
            Ok(())
        });
    }
    let start = Instant::now();
    let mut children = Children { main: command.spawn()?.id() as pid_t, status: None };
    let (mut must_stop, mut any_left) = (false, true);
    while children.status.is_none() && !must_stop {
        must_stop = next_signal(None) == SIGTERM;
        any_left = children.reap();
    }
    let (elapsed, was_stopped) = (start.elapsed(), children.status.is_none());
    let was_killed = children.stop();
    Ok(Outcome {
        status: children.status.expect("every child has been reaped"),
        elapsed,
        cpu: cpu_of_children(),
        was_stopped,
        was_killed,
        left_processes: any_left && !was_stopped,
    })
}

struct Children {
    /// The command's own process, and its status once it has ended.
    main: pid_t,
    status: Option<c_int>,
}

impl Children {
    /// Collects those that have ended, and returns whether any is left.
    fn reap(&mut self) -> bool {
        loop {
            let mut status = 0;
            // SAFETY: a place for the status.
            match unsafe { libc::waitpid(-1, &mut status, libc::WNOHANG) } {
                0 => return true,
                ..0 => return false,
                child if child == self.main => self.status = self.status.or(Some(status)),
                _ => {}
            }
        }
    }

    /// Sends SIGTERM once to each child's process group, until no child is left. Returns whether
    /// that took SIGKILL.
    fn stop(&mut self) -> bool {
        let (start, mut signalled, mut is_late) = (Instant::now(), HashSet::new(), false);
        while self.reap() {
            is_late = start.elapsed() > GRACE;
            let all = rlock_analyze::process::all();
            for child in all.filter(|task| task.parent() == Some(process::id())) {
                // SAFETY: the child has not been reaped, so neither id can have been reused. Its
                // group is in a session that the keeper or the command made.
                unsafe {
                    let group = libc::getpgid(child.process as pid_t);
                    if group > 1 && (signalled.insert(group) || is_late) {
                        libc::killpg(group, if is_late { SIGKILL } else { SIGTERM });
                    }
                }
            }
            next_signal(Some(&TICK));
        }
        is_late
    }
}

fn awaited_signals() -> sigset_t {
    // SAFETY: all zeros are the empty set.
    unsafe {
        let mut set = mem::zeroed();
        libc::sigaddset(&mut set, SIGCHLD);
        libc::sigaddset(&mut set, SIGTERM);
        set
    }
}

/// Returns -1 if the time runs out.
fn next_signal(timeout: Option<&libc::timespec>) -> c_int {
    let timeout = timeout.map_or(ptr::null(), ptr::from_ref);
    // SAFETY: valid arguments; the last two may be null.
    unsafe { libc::sigtimedwait(&awaited_signals(), ptr::null_mut(), timeout) }
}

fn cpu_of_children() -> Duration {
    // SAFETY: any bytes are a `rusage`, and this fills it.
    let usage = unsafe {
        let mut usage: libc::rusage = mem::zeroed();
        libc::getrusage(libc::RUSAGE_CHILDREN, &mut usage);
        usage
    };
    let duration = |it: libc::timeval| Duration::new(it.tv_sec as u64, it.tv_usec as u32 * 1000);
    duration(usage.ru_utime) + duration(usage.ru_stime)
}
