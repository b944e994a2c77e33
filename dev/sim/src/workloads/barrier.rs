//! `barrier`: work, and then wait for all the others. An operation is one round, and a wait runs
//! from the last arrival.

use std::cell::Cell;

use super::plan::{Outcome, Plan, require};
use super::traits::Barrier;
use crate::engine;
use crate::machine::Time;

/// What the workload records to check the barrier. It costs no simulated time.
#[derive(Default)]
struct Notes {
    arrivals: Cell<usize>,
    leaders: Cell<usize>,
    filled_at: Cell<Time>,
    last_round: Cell<Option<usize>>,
}

pub fn barrier<B: Barrier>(plan: &'static Plan) -> Outcome {
    let barrier = engine::place(B::new(plan.threads as u32))?;
    let notes = engine::place(Notes::default())?;
    engine::run(plan.threads, move |_| {
        for round in 1.. {
            engine::work(plan.outside);
            engine::catch_up();
            notes.arrivals.update(|arrivals| arrivals + 1);
            if notes.arrivals.get() == round * plan.threads {
                notes.filled_at.set(engine::now());
                notes.last_round.set((!engine::is_running()).then_some(round));
            }
            let is_leader = barrier.wait();
            assert!(notes.arrivals.get() >= round * plan.threads, "the barrier opened early");
            engine::waited_since(notes.filled_at.get());
            if is_leader {
                notes.leaders.update(|leaders| leaders + 1);
                engine::completed();
            }
            if notes.last_round.get() == Some(round) {
                break;
            }
        }
    })?;
    require(notes.last_round.get() == Some(notes.leaders.get()), "a round did not have one leader")
}
