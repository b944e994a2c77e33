//! Takes signals one at a time, in a process that has blocked them all.

use std::ffi::c_int;
use std::time::Duration;
use std::{iter, mem, ptr};

use libc::{SIG_DFL, SIG_SETMASK, pid_t, siginfo_t, sigset_t};

/// A signal that this process has received.
#[derive(Clone, Copy)]
pub struct Signal(siginfo_t);

impl Signal {
    /// Waits up to `timeout` for a signal.
    pub fn next(timeout: Duration) -> Option<Self> {
        let (tv_sec, tv_nsec) = (timeout.as_secs() as _, timeout.subsec_nanos().into());
        // SAFETY: any bytes are a `siginfo_t`; the arguments are valid.
        unsafe {
            let mut info = mem::zeroed();
            let timeout = libc::timespec { tv_sec, tv_nsec };
            (libc::sigtimedwait(&every_signal(), &mut info, &timeout) > 0).then_some(Self(info))
        }
    }

    pub fn pending() -> impl Iterator<Item = Self> {
        iter::from_fn(|| Self::next(Duration::ZERO))
    }

    pub fn number(self) -> c_int {
        self.0.si_signo
    }

    /// 0 for the kernel, and for a process outside our pid namespace.
    pub fn sender(self) -> pid_t {
        // SAFETY: a signal from a process has this field.
        if self.0.si_code <= 0 { unsafe { self.0.si_pid() } } else { 0 }
    }

    /// Sends the same signal to a process, or with a negative id to a group. One from `sigqueue`
    /// keeps its value.
    pub fn send_to(self, id: pid_t) {
        // SAFETY: valid arguments.
        unsafe {
            if self.0.si_code == libc::SI_QUEUE && id > 0 {
                libc::syscall(libc::SYS_rt_sigqueueinfo, id, self.number(), &raw const self.0);
            } else {
                libc::kill(id, self.number());
            }
        }
    }
}

pub fn every_signal() -> sigset_t {
    // SAFETY: any bytes are a set, and this fills it.
    unsafe {
        let mut set = mem::zeroed();
        libc::sigfillset(&mut set);
        set
    }
}

/// Drops the signal if it is pending, and lets the next one through.
pub fn unblock(signal: c_int) {
    // SAFETY: valid arguments.
    unsafe {
        libc::signal(signal, libc::signal(signal, libc::SIG_IGN));
        let mut set = mem::zeroed();
        libc::sigaddset(&mut set, signal);
        libc::sigprocmask(libc::SIG_UNBLOCK, &set, ptr::null_mut());
    }
}

/// Has the signal stop or end this process.
pub fn raise_by_default(signal: c_int) {
    unblock(signal);
    // SAFETY: valid arguments.
    unsafe {
        libc::signal(signal, SIG_DFL);
        libc::raise(signal);
        libc::sigprocmask(SIG_SETMASK, &every_signal(), ptr::null_mut());
    }
}
