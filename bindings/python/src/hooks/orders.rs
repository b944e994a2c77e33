//! Carries the orders of locks from the workers of pytest-xdist to its controller, where
//! `rlock._workers` decides which of their locks are the same.

use std::hash::Hash;

use foldhash::HashMap;
use rlock_analyze::check::order::Askers;
use rlock_analyze::symbols::{Names, Naming, script};
use rlock_record::format::{Access, Kind, LAST_THREAD_ID};
use rlock_record::{BriefStack, Caller, Identity, Lock, Recorder, Site};
use rlock_report::model::Stack;
use serde::{Deserialize, Serialize};

use super::session::Session;

const ACCESSES: [Access; 3] = [Access::Exclusive, Access::Shared, Access::SharedBehindWriters];

/// Says which locks every worker makes alike: those of imports, and of fixtures that outlast a test.
#[derive(Default)]
pub struct Births {
    /// What is running, or `None` for a test's own code.
    pub scope: Option<String>,
    /// By the scope, and the origin that stands for a stack.
    counts: HashMap<(String, usize), u32>,
    /// By a lock's serial: the scope that made it, and how many that had made from the same stack.
    by_serial: HashMap<u32, (String, u32)>,
}

impl Births {
    pub fn note(&mut self, serial: u32, origin: Caller, stack: &super::Stack<'_>) {
        let Some(scope) = stack.is_importing().then(String::new).or(self.scope.clone()) else {
            return;
        };
        let count = self.counts.entry((scope.clone(), origin.address)).or_default();
        self.by_serial.insert(serial, (scope, *count));
        *count += 1;
    }
}

#[derive(Serialize, Deserialize)]
struct OrderedLock {
    /// It begins with the lock's class.
    origin: Stack,
    name: Option<String>,
    birth: Option<(String, u32)>,
    /// Whether it still exists, in the worker's own process.
    is_alive: bool,
    /// Whether it is the worker's own, and not a child's.
    is_own: bool,
}

#[derive(Serialize, Deserialize)]
struct Request {
    /// `None` if several made it.
    thread: Option<String>,
    /// The held locks and then the wanted one: indices into the locks, [`ACCESSES`] and the stacks.
    uses: Vec<[usize; 3]>,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Orders {
    locks: Vec<OrderedLock>,
    stacks: Vec<Stack>,
    requests: Vec<Request>,
}

/// The index in `list` of what `key` stands for, which `make` gives the first time.
fn index_of<K: Eq + Hash, T>(
    (indices, list): (&mut HashMap<K, usize>, &mut Vec<T>),
    key: K,
    make: impl FnOnce() -> T,
) -> usize {
    *indices.entry(key).or_insert_with(|| {
        list.push(make());
        list.len() - 1
    })
}

impl Orders {
    /// `None` unless the session has kept its [`Births`].
    pub fn of(session: &Session) -> Option<Self> {
        let (births, reader) = (session.births.as_ref()?, session.reader.as_ref()?.lock());
        let (mut orders, names) = (Self::default(), &mut Names::new(reader.file()));
        let (mut locks, mut stacks) = Default::default();
        let (alive, checker) = (session.serials(), reader.checker.as_ref()?);
        for (askers, uses) in checker.requests(session.recorder.thread_key()) {
            let uses = uses.into_iter().map(|(space, used)| {
                let (what, is_own) = (used.what, space.is_none());
                let key = (space, used.address, what.serial);
                let lock = index_of((&mut locks, &mut orders.locks), key, || OrderedLock {
                    origin: checker.stack(what.label.into(), names),
                    name: match names.naming(0, used.address, what) {
                        Naming::User(name) => Some(name),
                        _ => None,
                    },
                    birth: births.by_serial.get(&what.serial).cloned(),
                    is_alive: alive.contains(&what.serial),
                    is_own,
                });
                let make = || checker.stack(used.stack, names);
                let stack = index_of((&mut stacks, &mut orders.stacks), used.stack, make);
                [lock, what.access as usize, stack]
            });
            let thread = if let Askers::One(key) = askers { Some(key.to_string()) } else { None };
            orders.requests.push(Request { thread, uses: uses.collect() });
        }
        Some(orders)
    }

    /// Makes each request again, on a virtual thread. `None` if an index is out of range.
    pub fn replay(&self, recorder: Recorder) -> Option<()> {
        let caller = |stack: &Stack| script::caller(recorder, stack.iter().cloned(), false);
        let callers = Vec::from_iter(self.stacks.iter().map(caller));
        let states = Vec::from_iter(self.locks.iter().map(|_| <(Identity, Site)>::default()));
        let lock = |index: usize| {
            // No object has an odd address.
            let ((identity, site), address) = (states.get(index)?, 2 * index as u64 + 1);
            Some(Lock { address, kind: Kind::RwLock, identity, site, owner: None })
        };
        for (index, OrderedLock { origin, name, .. }) in self.locks.iter().enumerate() {
            recorder.register(lock(index)?, caller(origin));
            if let Some(name) = name {
                recorder.rename(lock(index)?, name.as_bytes());
            }
        }
        let mut threads = HashMap::default();
        for Request { thread, uses } in &self.requests {
            // Two of them stand for "several".
            let next = threads.len() as u32 + 2;
            let own = thread.as_ref().map(|key| *threads.entry(key).or_insert(next));
            for number in own.map_or(0..=1, |own| own..=own) {
                recorder.expect_virtual_thread(LAST_THREAD_ID - number);
                let recorder = recorder.for_thread(LAST_THREAD_ID - number);
                for (at, &[index, access, stack]) in uses.iter().enumerate() {
                    let (access, caller) = (*ACCESSES.get(access)?, *callers.get(stack)?);
                    let (is_wanted, mut brief) = (at + 1 == uses.len(), BriefStack::default());
                    recorder.acquiring(lock(index)?, access, is_wanted, caller, &mut brief);
                    recorder.acquired(lock(index)?, access, caller, &brief);
                }
                for &[index, ..] in uses.iter().rev() {
                    recorder.releasing(lock(index)?, script::NOWHERE);
                }
            }
        }
        Some(())
    }
}
