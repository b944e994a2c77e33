//! Tells a race detector, if the program runs under one, what each call means.
//!
//! Objects that are libc's need nothing: the detectors watch the calls that we pass on.

mod helgrind;
mod tsan;

use core::ptr;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

use libc::c_int;
use rlock_record::switch;

use tsan::Tsan;

/// The opposite of [`may_be_on`], for the fast paths in `c/`. Relaxed: it guards nothing.
#[unsafe(export_name = "rlock_private_has_no_detector")]
static HAS_NO_DETECTOR: AtomicBool = AtomicBool::new(false);

/// Called once, as the library loads.
pub fn settle() {
    HAS_NO_DETECTOR.store(!is_present(), Relaxed);
}

pub fn is_present() -> bool {
    Detector::find().is_some()
}

/// Whether a detector may be watching.
#[inline]
pub fn may_be_on() -> bool {
    switch::may_have_detector()
}

pub fn is_tsan() -> bool {
    Tsan::find().is_some()
}

#[derive(Clone, Copy)]
enum Detector {
    Tsan(&'static Tsan),
    Helgrind,
}

/// An object's bytes. Their address is its name.
#[derive(Clone, Copy)]
pub struct Object {
    address: usize,
    size: usize,
}

impl<T> From<*mut T> for Object {
    fn from(object: *mut T) -> Self {
        Self { address: object.addr(), size: size_of::<T>() }
    }
}

impl<T> From<&T> for Object {
    fn from(object: &T) -> Self {
        ptr::from_ref(object).cast_mut().into()
    }
}

#[derive(Clone, Copy)]
pub struct Hold {
    pub is_shared: bool,
    /// A call that may give up is no part of a deadlock.
    pub may_give_up: bool,
}

/// How a call orders the program's memory.
#[derive(Clone, Copy, PartialEq)]
pub enum Order {
    None,
    Acquire,
    Release,
    Both,
}

impl Detector {
    #[cold]
    fn find() -> Option<Self> {
        Tsan::find().map(Self::Tsan).or_else(|| helgrind::is_present().then_some(Self::Helgrind))
    }

    /// Finds the detector, and stops it from checking the object's own bytes. Any call may be an
    /// object's first, so each does this before it writes.
    #[cold]
    fn register(object: Object) -> Option<Self> {
        let detector = Self::find();
        if let Some(Self::Helgrind) = detector {
            helgrind::set_checking(object.address, object.size, false);
        }
        detector
    }
}

/// Runs `call` through `announce` if there may be a detector. The usual path gains only the test.
#[inline(always)]
fn around(call: impl FnOnce() -> c_int, announce: impl FnOnce(&mut dyn FnMut() -> c_int)) -> c_int {
    #[cold]
    #[inline(never)]
    fn announced(
        call: impl FnOnce() -> c_int,
        announce: impl FnOnce(&mut dyn FnMut() -> c_int),
    ) -> c_int {
        let (mut call, mut result) = (Some(call), 0);
        announce(&mut || {
            result = call.take().map_or(result, |call| call());
            result
        });
        result
    }
    if may_be_on() { announced(call, announce) } else { call() }
}

/// A call on anything but a lock. It acquires only if it returns 0.
#[inline(always)]
pub fn call(object: impl Into<Object>, order: Order, call: impl FnOnce() -> c_int) -> c_int {
    around(call, move |call| announce_call(object.into(), order, |result| result == 0, call))
}

/// As [`call`], but it acquires whatever it returns.
#[inline(always)]
pub fn always(object: impl Into<Object>, order: Order, call: impl FnOnce() -> c_int) -> c_int {
    around(call, move |call| announce_call(object.into(), order, |_| true, call))
}

fn announce_call(
    object: Object,
    order: Order,
    succeeded: fn(c_int) -> bool,
    call: &mut dyn FnMut() -> c_int,
) {
    let Some(detector) = Detector::register(object) else {
        call();
        return;
    };
    let (name, mut result) = (object.address, 0);
    if matches!(order, Order::Release | Order::Both) {
        match detector {
            Detector::Tsan(tsan) => (tsan.release)(name),
            Detector::Helgrind => helgrind::release(name),
        }
    }
    match detector {
        Detector::Tsan(tsan) => tsan.unchecked(name, &mut || result = call()),
        Detector::Helgrind => helgrind::unchecked(&mut || result = call()),
    }
    if matches!(order, Order::Acquire | Order::Both) && succeeded(result) {
        match detector {
            Detector::Tsan(tsan) => (tsan.acquire)(name),
            Detector::Helgrind => helgrind::acquire(name),
        }
    }
}

/// Whether the program's accesses to these bytes are checked from now on.
#[inline]
pub fn set_checking(object: impl Into<Object>, is_checked: bool) {
    if may_be_on()
        && let Some(Detector::Helgrind) = Detector::find()
    {
        let Object { address, size } = object.into();
        helgrind::set_checking(address, size, is_checked);
    }
}

/// A lock call that a detector has been told of.
#[derive(Clone, Copy)]
pub struct Acquire(Detector, usize, Hold);

/// An unlock that a detector has been told of.
pub struct Release(Detector, usize, bool);

/// The detector reports nothing about this thread until [`Acquire::acquired`].
#[cold]
pub fn acquiring(lock: Object, hold: Hold) -> Option<Acquire> {
    let detector = Detector::register(lock)?;
    match detector {
        Detector::Tsan(tsan) => tsan.acquiring(lock.address, hold),
        Detector::Helgrind => helgrind::mute(),
    }
    Some(Acquire(detector, lock.address, hold))
}

impl Acquire {
    #[cold]
    pub fn acquired(self, is_held: bool) {
        let Self(detector, lock, hold) = self;
        match detector {
            Detector::Tsan(tsan) => tsan.acquired(lock, hold, is_held),
            Detector::Helgrind => {
                helgrind::unmute();
                if is_held {
                    helgrind::acquired(lock, hold.is_shared);
                }
            }
        }
    }
}

/// The detector reports nothing about this thread until [`Release::released`].
#[cold]
pub fn releasing(lock: Object, is_shared: bool) -> Option<Release> {
    let detector = Detector::register(lock)?;
    match detector {
        Detector::Tsan(tsan) => tsan.releasing(lock.address, is_shared),
        Detector::Helgrind => {
            helgrind::releasing(lock.address);
            helgrind::mute();
        }
    }
    Some(Release(detector, lock.address, is_shared))
}

impl Release {
    #[cold]
    pub fn released(self) {
        match self {
            Self(Detector::Tsan(tsan), lock, is_shared) => tsan.released(lock, is_shared),
            Self(Detector::Helgrind, ..) => helgrind::unmute(),
        }
    }
}

/// Runs a call in which threads write to each other's stacks, as the waiters of a queue lock do.
#[inline(always)]
pub fn sharing_stacks(call: impl FnOnce() -> c_int) -> c_int {
    around(call, |call| helgrind::unchecked(&mut || _ = call()))
}

/// Whether there is a detector. From now on it does not check the object's own bytes.
pub fn register(object: impl Into<Object>) -> bool {
    Detector::register(object.into()).is_some()
}

/// A lock's life begins.
pub fn create(lock: impl Into<Object>) {
    if let Some(tsan) = Tsan::find() {
        tsan.create(lock.into().address);
    }
}

/// A lock's life is over, so the detector forgets the order in which it was taken.
#[inline]
pub fn destroy(lock: impl Into<Object>) {
    if may_be_on() {
        let name = lock.into().address;
        match Detector::find() {
            Some(Detector::Tsan(tsan)) => tsan.destroy(name),
            Some(Detector::Helgrind) => helgrind::destroy(name),
            None => {}
        }
    }
}
