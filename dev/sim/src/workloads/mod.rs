//! What the threads do. Each workload checks exclusion as it goes, and its data at the end.

mod add;
mod barrier;
mod cond;
mod guarded;
mod kernel;
mod mutex;
mod plan;
mod rwlock;
mod semaphore;
mod traits;

pub use add::add;
pub use barrier::barrier;
pub use cond::{broadcast, queue};
pub use guarded::MOST_LINES;
pub use kernel::kernel;
pub use mutex::mutex;
pub use plan::{Outcome, Plan};
pub use rwlock::rwlock;
pub use semaphore::{items, sem};
pub use traits::{Barrier, Cond, Mutex, RwLock, Semaphore};
