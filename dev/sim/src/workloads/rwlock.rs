//! `rwlock`: reads, with a write now and then at random.

use std::cell::Cell;

use super::guarded::Guarded;
use super::plan::{Outcome, Plan};
use super::traits::RwLock;
use crate::engine;

pub fn rwlock<L: RwLock>(plan: &'static Plan) -> Outcome {
    let (lock, data) = (engine::place(L::new(plan.prefer_writers))?, Guarded::new(plan)?);
    let writes = engine::place(Cell::new(0))?;
    engine::run(plan.threads, move |_| {
        while engine::is_running() {
            let asked = engine::now();
            if plan.write_one_in != 0 && engine::random_below(plan.write_one_in) == 0 {
                lock.write(|| {
                    engine::waited_since(asked);
                    data.write();
                });
                writes.update(|writes| writes + 1);
            } else {
                lock.read(|| {
                    engine::waited_since(asked);
                    data.read();
                });
            }
            engine::completed();
            engine::work(plan.outside);
        }
    })?;
    data.check(writes.get())
}
