//! Turns `calls.def` into a Rust table, and compiles the entries.

use std::{env, fs};

fn main() {
    println!("cargo::rerun-if-changed=c");
    println!("cargo::rerun-if-changed=calls.def");
    let table = fs::read_to_string("calls.def").unwrap();
    let rows = table.lines().filter_map(|line| {
        let (kind, columns) = line.strip_suffix(')')?.split_once('(')?;
        let [name, family, ..] = columns.split(", ").collect::<Vec<_>>()[..] else { return None };
        let prefix = if matches!(kind, "PTHREAD" | "INLINE") { "pthread_" } else { "" };
        Some(format!("{prefix}{name}: {family},"))
    });
    let calls = format!("calls! {{ {} }}", rows.collect::<String>());
    fs::write(env::var("OUT_DIR").unwrap() + "/calls.rs", calls).unwrap();

    if env::var_os("CARGO_FEATURE_LIBRARY").is_some() {
        cc::Build::new()
            .files(["c/clock_calls.c", "c/entries.c", "c/old_release.c"])
            .flags(["-fasynchronous-unwind-tables", "-fno-plt", "-Wall", "-Wextra"])
            .compile("rlock_entries");
    }
}
