//! rlock's shipped locks, called in the way that `crates/capi` calls them.

use rlock_core::classic::{ALGORITHMS, Algorithm, AnyLock, Caller, Tuning};
use rlock_core::{Barrier, CombiningMutex, Condvar, Preference, RawMutex, SlottedRwLock, sys};

use crate::workloads::Plan;

/// `rlock_mutex_t`, with the bookkeeping that shares its cache line, as in the reference for glibc.
#[derive(Default)]
pub struct Mutex {
    raw: RawMutex,
    owner: sys::Cell<u32>,
    kind: sys::Cell<u32>,
}

impl Mutex {
    fn lock(&self) {
        sys::prefetch_for_write(self);
        self.kind.get();
        self.raw.lock();
        self.owner.set(sys::thread_id());
    }

    fn unlock(&self) {
        sys::prefetch_for_write(self);
        self.kind.get();
        self.owner.set(0);
        // SAFETY: the workload holds it.
        unsafe { self.raw.unlock() };
    }
}

impl super::Mutex for Mutex {
    fn new(_: &Plan) -> Self {
        Self::default()
    }

    fn call(&self, section: impl FnOnce()) {
        self.lock();
        section();
        self.unlock();
    }
}

/// `sem_t`, by the steps of `sem_t.c`.
pub struct SemT(rlock_core::toolkit::Semaphore);

impl super::Semaphore for SemT {
    fn new(permits: u64) -> Self {
        Self(rlock_core::toolkit::Semaphore::new(permits))
    }

    fn wait(&self) {
        if self.0.try_acquire() || self.0.spin_acquire() {
            return;
        }
        let mut is_counted = false;
        while !self.0.acquire_or_join(std::mem::replace(&mut is_counted, true)) {
            sys::wait(self.0.futex_word(), 0, sys::ANY_CHANNEL, None);
        }
    }

    fn post(&self) {
        self.0.release(1).unwrap();
    }
}

/// `rlock_mutex_call`.
#[derive(Default)]
pub struct Calls(CombiningMutex<()>);

impl super::Mutex for Calls {
    fn new(_: &Plan) -> Self {
        Self::default()
    }

    fn call(&self, section: impl FnOnce()) {
        struct Sent<F>(F);
        // SAFETY: the simulated threads are one real thread.
        unsafe impl<F> Send for Sent<F> {}
        let section = Sent(section);
        self.0.call(|()| { section }.0());
    }
}

impl super::Cond for Condvar {
    type Mutex = Mutex;

    fn lock(mutex: &Mutex) {
        mutex.lock();
    }

    fn unlock(mutex: &Mutex) {
        mutex.unlock();
    }

    fn wait(&self, mutex: &Mutex) {
        self.wait_with(|| mutex.unlock(), None);
        mutex.lock();
    }

    fn signal(&self, _: &Mutex) {
        self.notify_one();
    }

    fn broadcast(&self, _: &Mutex) {
        self.notify_all();
    }
}

impl super::Barrier for Barrier {
    fn new(count: u32) -> Self {
        Self::new(count.try_into().expect("there is a thread"))
    }

    fn wait(&self) -> bool {
        self.wait()
    }
}

/// C's rwlock.
pub struct RwLock {
    raw: SlottedRwLock,
    preference: Preference,
}

impl RwLock {
    fn unlock(&self) {
        // SAFETY: called at the end of a section.
        assert!(unsafe { self.raw.unlock_fast() || self.raw.unlock(|| ()) });
    }
}

impl super::RwLock for RwLock {
    fn new(prefers_writers: bool) -> Self {
        let preference = if prefers_writers { Preference::Writers } else { Preference::Readers };
        Self { raw: SlottedRwLock::default(), preference }
    }

    fn read(&self, section: impl FnOnce()) {
        // SAFETY: the lock never moves.
        let is_inside = self.raw.read_fast() || unsafe { self.raw.read_contended() };
        assert!(is_inside || self.raw.read_slow(None).is_ok());
        section();
        self.unlock();
    }

    fn write(&self, section: impl FnOnce()) {
        assert!(self.raw.write_fast() || self.raw.write_slow(self.preference, None));
        section();
        self.unlock();
    }
}

/// An algorithm of `rlock_core::classic`.
pub struct Classic(AnyLock);

const CLASSIC: &str = "classic-";

pub fn classic_names() -> impl Iterator<Item = &'static str> {
    // These reach the real kernel, or memory, without `sys`.
    let bypasses = |name| {
        matches!(name, "pthread" | "sigmask") || (name == "llsc" && cfg!(target_arch = "aarch64"))
    };
    let names = ALGORITHMS.iter().map(|algorithm| algorithm.name);
    names
        .filter(move |&name| name != "rlock" && !bypasses(name))
        .map(|name| &*format!("{CLASSIC}{name}").leak())
}

impl super::Mutex for Classic {
    fn new(plan: &Plan) -> Self {
        let algorithm = Algorithm::find(&plan.lock[CLASSIC.len()..]).expect("it is listed");
        Self(algorithm.build(Tuning::default()))
    }

    fn call(&self, section: impl FnOnce()) {
        let mut caller = Caller::default();
        self.0.lock(&mut caller).unwrap_or_else(|refusal| panic!("{refusal}"));
        section();
        // SAFETY: locked above.
        unsafe { self.0.unlock(&mut caller) };
    }
}
