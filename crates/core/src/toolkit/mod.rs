//! Atomics, counters, semaphores and other tools beside the locks.
