//! What the locks' policies share: the back-off, the spin budgets, and every tuning constant
//! (`settings.rs`). Nothing here can make a lock wrong.

mod backoff;
pub mod settings;
mod side_table;
mod signal;
mod tuning;

#[cfg(not(loom))]
pub use backoff::Backoff;
pub use backoff::{SpinHistory, budget, contend, poll};
#[cfg(not(loom))]
pub use side_table::SideEntry;
pub use side_table::hash;
pub use signal::SignalHints;
