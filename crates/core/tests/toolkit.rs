//! The parts of the toolkit's Rust API that the C tests do not reach.
#![cfg(not(loom))]

use std::time::Duration;

use rlock_core::Deadline;
use rlock_core::toolkit::*;

#[test]
fn a_refused_release_changes_nothing() {
    let semaphore = Semaphore::new(2);
    assert_eq!(semaphore.release_bounded(2, 3), Err(Overflow));
    assert_eq!(semaphore.release_bounded(4, 3), Err(Overflow));
    assert_eq!(semaphore.release(u64::MAX), Err(Overflow));
    assert_eq!(semaphore.release(Semaphore::MAX_PERMITS - 1), Err(Overflow));
    assert_eq!(semaphore.permits(), 2);
    assert_eq!(semaphore.release(Semaphore::MAX_PERMITS - 2), Ok(()));
    assert_eq!(semaphore.permits(), Semaphore::MAX_PERMITS);
}

#[test]
fn a_release_after_a_time_out_counts_exactly() {
    let semaphore = Semaphore::new(0);
    assert!(!semaphore.acquire_until(Some(Deadline::after(Duration::ZERO))));
    assert_eq!(semaphore.release_bounded(0, 0), Ok(()));
    assert_eq!(semaphore.release_bounded(3, 3), Ok(()));
    assert_eq!(semaphore.permits(), 3);
}

#[test]
fn a_wait_group_refuses_extreme_changes() {
    let group = WaitGroup::new();
    group.add(1).unwrap();
    assert_eq!(group.add(i64::MIN), Err(CountError::Negative));
    assert_eq!(group.add(i64::MAX), Err(CountError::Overflow));
    assert_eq!(group.add(1 << 32), Err(CountError::Overflow));
    assert_eq!(group.count(), 1);
}

#[test]
fn narrow_atomics_wrap_around() {
    let byte = Atomic::new(i8::MAX);
    assert_eq!(byte.add(1), i8::MIN);
    assert_eq!(byte.fetch_max(-1), i8::MIN);
    assert_eq!(byte.update(|old| old * 3), -3);
}

#[test]
fn an_atomic_value_compares_by_equality() {
    let value = AtomicValue::new();
    assert_eq!(value.load(), None);
    assert!(!value.cas(Some(&String::new()), "no".to_owned()));
    assert!(value.cas(None, "one".to_owned()));
    assert!(!value.cas(None, "no".to_owned()));
    assert!(value.cas(Some(&"one".to_owned()), "two".to_owned()));
    assert_eq!(value.swap("three".to_owned()).as_deref(), Some("two"));
}

#[test]
fn atomic_bytes_keep_the_size_of_the_first_store() {
    let (value, mut bytes) = (AtomicBytes::new(), *b"xyz");
    assert_eq!(value.load(&mut bytes), Err(BytesError::Empty));
    value.store(b"abc").unwrap();
    assert_eq!(value.cas(Some(b"ab"), b"def"), Err(BytesError::Size));
    value.swap(&mut bytes).unwrap();
    assert_eq!(&bytes, b"abc");
    assert_eq!(value.cas(Some(b"xyz"), b"def"), Ok(true));
}
