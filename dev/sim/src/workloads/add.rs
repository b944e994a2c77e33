//! `add`: an atomic add to one word, with no lock, and then work.

use rlock_core::sys::atomic::AtomicU32;
use rlock_core::sys::atomic::Ordering::Relaxed;

use super::plan::{Outcome, Plan};
use crate::engine;

pub fn add(plan: &'static Plan) -> Outcome {
    let word = engine::place(AtomicU32::new(0))?;
    engine::run(plan.threads, move |_| {
        while engine::is_running() {
            // Relaxed: nobody reads it.
            word.fetch_add(1, Relaxed);
            engine::completed();
            engine::work(plan.outside);
        }
    })
}
