//! `queue` and `broadcast`, on a mutex and two condition variables.

use rlock_core::sys::Cell;

use super::guarded::Guarded;
use super::plan::{Outcome, Plan, require};
use super::traits::Cond;
use crate::engine;

const QUEUE_SLOTS: u64 = 16;

/// Each part has pages, and so cache lines, of its own.
struct Monitor<C: Cond + 'static, S: 'static> {
    mutex: &'static C::Mutex,
    filled: &'static C,
    emptied: &'static C,
    state: &'static S,
    data: &'static Guarded,
}

impl<C: Cond, S: Default> Monitor<C, S> {
    fn new(plan: &'static Plan) -> Result<&'static Self, String> {
        require(plan.threads >= 2, "this workload needs two threads")?;
        engine::place(Self {
            mutex: engine::place(C::Mutex::default())?,
            filled: engine::place(C::default())?,
            emptied: engine::place(C::default())?,
            state: engine::place(S::default())?,
            data: Guarded::new(plan)?,
        })
    }

    /// Runs `section` with the mutex held, once `is_ready`, which is awaited on `cond`.
    fn when<R>(&self, cond: &C, is_ready: impl Fn() -> bool, section: impl FnOnce() -> R) -> R {
        let asked = engine::now();
        C::lock(self.mutex);
        while !is_ready() {
            cond.wait(self.mutex);
        }
        engine::waited_since(asked);
        let result = section();
        C::unlock(self.mutex);
        result
    }
}

#[derive(Default)]
struct Ring {
    put: Cell<u64>,
    taken: Cell<u64>,
    retired_producers: Cell<usize>,
}

/// Half of the threads fill a ring, and half empty it. An operation is one item.
pub fn queue<C: Cond + 'static>(plan: &'static Plan) -> Outcome {
    let (monitor, producers) = (Monitor::<C, Ring>::new(plan)?, plan.threads / 2);
    let &Monitor { mutex, filled, emptied, state: ring, data } = monitor;
    let length = || ring.put.get() - ring.taken.get();
    let put = move || {
        ring.put.set(ring.put.get() + 1);
        data.write();
        filled.signal(mutex);
    };
    let retire = move || {
        ring.retired_producers.set(ring.retired_producers.get() + 1);
        if ring.retired_producers.get() == producers {
            filled.broadcast(mutex);
        }
    };
    let may_take = move || length() > 0 || ring.retired_producers.get() == producers;
    let take = move || {
        let has_item = length() > 0;
        if has_item {
            ring.taken.set(ring.taken.get() + 1);
            data.write();
            emptied.signal(mutex);
        }
        has_item
    };
    engine::run(plan.threads, move |thread| {
        if thread < producers {
            while engine::is_running() {
                monitor.when(emptied, || length() < QUEUE_SLOTS, put);
                engine::work(plan.outside);
            }
            monitor.when(emptied, || true, retire);
        } else {
            while monitor.when(filled, may_take, take) {
                engine::completed();
                engine::work(plan.outside);
            }
        }
    })?;
    require(length() == 0, "an item was left in the queue")?;
    data.check(2 * ring.put.get())
}

#[derive(Default)]
struct Generations {
    current: Cell<u64>,
    yet_to_see: Cell<usize>,
    is_over: Cell<bool>,
}

/// One thread announces a generation, and waits until all have seen it. That is one operation.
pub fn broadcast<C: Cond + 'static>(plan: &'static Plan) -> Outcome {
    let monitor = Monitor::<C, Generations>::new(plan)?;
    let &Monitor { mutex, filled, emptied, state, data } = monitor;
    let announce = move || {
        state.current.set(state.current.get() + 1);
        state.yet_to_see.set(plan.threads - 1);
        state.is_over.set(!engine::is_running());
        data.write();
        filled.broadcast(mutex);
        while state.yet_to_see.get() > 0 {
            emptied.wait(mutex);
        }
        engine::completed();
        state.is_over.get()
    };
    let see = move |generation| {
        assert!(state.current.get() == generation, "a waiter missed a generation");
        data.write();
        state.yet_to_see.set(state.yet_to_see.get() - 1);
        if state.yet_to_see.get() == 0 {
            emptied.signal(mutex);
        }
        state.is_over.get()
    };
    engine::run(plan.threads, move |thread| {
        for generation in 1.. {
            let is_over = match thread {
                0 => monitor.when(emptied, || true, announce),
                _ => monitor.when(filled, || state.current.get() >= generation, || see(generation)),
            };
            if is_over {
                break;
            }
            engine::work(plan.outside);
        }
    })?;
    data.check(state.current.get() * plan.threads as u64)
}
