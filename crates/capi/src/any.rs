//! Any lock of the catalogue, by name.
