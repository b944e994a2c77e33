//! The classic locks, one a file.
