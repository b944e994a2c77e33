//! One run of one lock on a simulated machine. `dev/bench/simulated` makes the tables.
//!
//! A run has a process to itself, so no lock's statics outlive it.

use std::process::ExitCode;

#[cfg(sim)]
mod command;
#[cfg(sim)]
mod engine;
#[cfg(sim)]
mod locks;
#[cfg(sim)]
mod machine;
#[cfg(sim)]
mod workloads;

fn main() -> ExitCode {
    #[cfg(sim)]
    let result = command::run();
    #[cfg(not(sim))]
    let result = Err("built without `--cfg sim`; use `make simulator`");
    result.map_or_else(
        |error| {
            eprintln!("rlock-sim: {error}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}
