//! `mutex`: a section under the lock, and then work outside it.

use std::cell::Cell;

use super::guarded::Guarded;
use super::plan::{Outcome, Plan};
use super::traits::Mutex;
use crate::engine;

pub fn mutex<M: Mutex>(plan: &'static Plan) -> Outcome {
    let (lock, data) = (engine::place(M::new(plan))?, Guarded::new(plan)?);
    let calls = engine::place(Cell::new(0))?;
    engine::run(plan.threads, move |_| {
        while engine::is_running() {
            let (asked, has_run) = (engine::now(), Cell::new(false));
            lock.call(|| {
                engine::waited_since(asked);
                data.write();
                has_run.set(true);
            });
            assert!(has_run.get(), "the call returned before its section had run");
            calls.update(|calls| calls + 1);
            engine::completed();
            engine::work(plan.outside);
        }
    })?;
    data.check(calls.get())
}
