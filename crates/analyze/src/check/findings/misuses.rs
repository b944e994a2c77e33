//! Turns the logged misuses of locks into findings.

use std::collections::HashSet;

use rlock_record::format::Event;
use rlock_report::model::*;

use super::{Findings, Item};
use crate::check::history::{History, LoggedMisuse};

impl Findings<'_> {
    pub fn add_misuses(&mut self, history: &History) {
        let waits = history.misuses.iter().filter(|it| it.event == Event::WaitWithoutMutex);
        let waits: HashSet<_> = waits.map(|it| it.subject.stack).collect();
        let mut misuses = Vec::from_iter(history.misuses.iter().filter(|it| it.count() > 0));
        misuses.sort_by_key(|it| it.event);
        for logged @ &LoggedMisuse { event, subject, held, .. } in misuses {
            let (at, held) = (self.named(subject), held.map(|held| self.named(held)));
            let kind = match event {
                Event::Relock => Ok(Problem::Relock),
                Event::DestroyHeld => Ok(Problem::DestroyHeld),
                Event::ForeignUnlock => Ok(Problem::ForeignUnlock),
                // A cond wait made this unlock, and is reported itself.
                Event::FreeUnlock if waits.contains(&subject.stack) => continue,
                Event::FreeUnlock => Err(MisuseKind::FreeUnlock),
                Event::WaitWithoutMutex => Err(MisuseKind::WaitWithoutMutex),
                Event::EndedHolding if self.has_ended_holder(&at) => continue,
                Event::EndedHolding => Err(MisuseKind::EndedHolding),
                Event::NestedRead => Err(MisuseKind::NestedRead),
                Event::UseDestroyed => Err(MisuseKind::UseDestroyed),
                Event::DestroyAwaited => Err(MisuseKind::DestroyAwaited),
                Event::Order | Event::Destroyed | Event::Forked | Event::Stack => continue,
            };
            let count = logged.count();
            match (kind, held) {
                (Ok(kind), Some(held)) => {
                    let steps = vec![Step { thread: None, held, then: at }];
                    self.add(Item::Finding(Finding { count, ..Finding::new(kind, steps) }));
                }
                (Ok(_), None) => {}
                (Err(kind), held) => {
                    self.add(Item::Misuse(Misuse { kind, count, at, held }.into()))
                }
            }
        }
    }

    /// Whether a `HolderEnded` hang already reports this hold.
    fn has_ended_holder(&self, hold: &Use) -> bool {
        let is_it = |thread: &HungThread| {
            thread.held.as_ref().is_some_and(|it| it.lock.address == hold.lock.address)
        };
        self.shown.items.iter().any(|item| {
            matches!(item, Item::Hang(hang)
                if hang.kind == HangKind::HolderEnded && hang.threads.iter().any(is_it))
        })
    }
}
