//! The event.
#![cfg(loom)]

mod model;

use model::{FROZEN, Guarded, SOMETIME, explore};
use rlock_core::event::{Event, Watch};

#[test]
fn a_set_releases_every_waiter_and_publishes() {
    fn set(shared: &Guarded<Event>) {
        shared.bump();
        shared.lock.set();
    }
    fn wait(shared: &Guarded<Event>) {
        assert!(shared.lock.watch().is_none_or(|watch| shared.lock.wait_since(watch, None)));
        assert_eq!(shared.count.get(), 1);
    }
    explore(3, FROZEN, &[set, wait, wait], |shared| assert!(shared.lock.is_set()));
}

#[test]
fn a_pulse_reaches_a_waiter_that_times_out_and_resumes() {
    struct Watched(Guarded<Event>, Watch);
    impl Default for Watched {
        fn default() -> Self {
            let shared = Guarded::<Event>::default();
            let watch = shared.lock.watch().unwrap();
            Self(shared, watch)
        }
    }
    fn set_and_clear(Watched(shared, _): &Watched) {
        shared.bump();
        shared.lock.set();
        shared.lock.clear();
    }
    fn pulse(Watched(shared, _): &Watched) {
        shared.bump();
        shared.lock.pulse();
    }
    fn wait(Watched(shared, watch): &Watched) {
        let early = shared.lock.was_set_since(*watch) || shared.lock.wait_since(*watch, SOMETIME);
        assert!(early || shared.lock.wait_since(*watch, None));
        assert_eq!(shared.count.get(), 1);
    }
    let is_clear = |watched: &Watched| assert!(!watched.0.lock.is_set());
    explore(3, FROZEN, &[set_and_clear, wait, wait], is_clear);
    explore(2, FROZEN, &[pulse, wait, wait], is_clear);
}
