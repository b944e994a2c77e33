//! Tells the program's threads which memory their locks are in, on a thread of its own. See
//! `rlock_record::format::SharedMemory`.

use std::io;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::thread::{self, JoinHandle};

use rlock_core::sys::{FutexWord, wait_shared, wake_shared};
use rlock_record::format::{Answer, Recording, SharedMemory};

use crate::process::{OwnIds, mappings};

pub struct Locator {
    shared: &'static SharedMemory,
    thread: Option<JoinHandle<()>>,
}

fn locate(thread: u64, address: u64) -> Option<Answer> {
    let all = mappings(OwnIds::default().process(thread)?).ok()?;
    let mapping = all.iter().find(|it| it.addresses.contains(&address))?;
    Some(mapping.shared_address(address).map_or(Answer::Private, Answer::Shared))
}

fn serve(SharedMemory { is_closed, asked, questions, .. }: &SharedMemory) {
    // Acquire: sees the questions that were counted, and the closing.
    while let count = asked.load(Acquire)
        && is_closed.get() == 0
    {
        for question in questions {
            if let Some((thread, address)) = question.pending() {
                question.answer(locate(thread, address).unwrap_or(Answer::Unknown));
                wake_shared(question.state.address(), 1);
            }
        }
        wait_shared(asked, count, None);
    }
}

impl Locator {
    pub fn start(file: &'static Recording) -> io::Result<Self> {
        let shared = &file.checker.shared_memory;
        Ok(Self { shared, thread: Some(thread::Builder::new().spawn(|| serve(shared))?) })
    }
}

impl Drop for Locator {
    fn drop(&mut self) {
        self.shared.is_closed.set(1);
        // Release: see `serve`.
        self.shared.asked.fetch_add(1, Release);
        wake_shared(self.shared.asked.address(), 1);
        _ = self.thread.take().map(JoinHandle::join);
    }
}
