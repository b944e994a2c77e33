//! `sem`: a semaphore as a lock. `items`: permits that pass between two semaphores.

use std::cell::Cell;

use super::plan::{Outcome, Plan, require};
use super::traits::{Mutex, Semaphore};
use crate::engine;

const ITEMS: u64 = 16;

struct AsLock<S>(S);

impl<S: Semaphore> Mutex for AsLock<S> {
    fn new(_: &Plan) -> Self {
        Self(S::new(1))
    }

    fn call(&self, section: impl FnOnce()) {
        self.0.wait();
        section();
        self.0.post();
    }
}

pub fn sem<S: Semaphore>(plan: &'static Plan) -> Outcome {
    super::mutex::mutex::<AsLock<S>>(plan)
}

/// Even threads move a permit one way, and odd ones back.
pub fn items<S: Semaphore>(plan: &'static Plan) -> Outcome {
    require(plan.threads >= 2, "the items workload needs two threads")?;
    let sides = [engine::place(S::new(ITEMS))?, engine::place(S::new(0))?];
    // A second count, to check the semaphores. It costs no simulated time.
    let permits = engine::place([Cell::new(ITEMS), Cell::new(0)])?;
    let post = move |side: usize| {
        permits[side].update(|count| count + 1);
        sides[side].post();
    };
    engine::run(plan.threads, move |index| {
        let (from, to) = (index % 2, 1 - index % 2);
        while engine::is_running() {
            let asked = engine::now();
            sides[from].wait();
            engine::waited_since(asked);
            permits[from].update(|count| count.checked_sub(1).expect("took a permit too many"));
            engine::work(plan.inside);
            post(to);
            engine::completed();
            engine::work(plan.outside);
        }
        // One spare permit each way, for a thread that is still waiting.
        post(from);
        post(to);
    })
}
