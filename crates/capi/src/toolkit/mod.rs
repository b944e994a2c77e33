//! The C calls for atomics, counters, semaphores and other tools beside the locks.
