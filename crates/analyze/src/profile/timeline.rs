//! Builds the timeline of the latest waits and holds, for the trace file.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use rlock_record::format::{self, Activity, Recording, Threads, What};

use super::{Usage, other_waits};
use crate::clock::Span;
use crate::symbols::Names;
use crate::threads::ThreadSnapshot;
use rlock_report::model::holders::Holders;
use rlock_report::model::{Interval, Profile, Timeline};

/// Names are cut to this many bytes, which bounds the trace file's size.
const MAX_TEXT_BYTES: usize = 160;

fn short(text: &str) -> Arc<str> {
    let mut text = rlock_report::escape(text);
    while text.len() > MAX_TEXT_BYTES {
        text.pop();
    }
    text.into()
}

fn title(file: &Recording, it: format::Interval, names: &mut Names) -> Arc<str> {
    let lock = file.locks.get(usize::from(it.lock).wrapping_sub(1)).and_then(|lock| {
        Some(names.lock(lock.image.get(), lock.address.get(), What::unpack(lock.what.get())?))
    });
    let name = lock.as_ref().map_or("a lock", |lock| &lock.name);
    short(&match it.activity {
        Activity::LockWait => format!("wait for {name}"),
        Activity::OtherWait => format!("wait in {}", other_waits::name_of(it.kind)),
        Activity::Hold => format!("hold {name}"),
        Activity::SharedHold => format!("read {name}"),
    })
}

pub fn build(
    file: &Recording,
    threads: &[ThreadSnapshot],
    span: Span,
    profile: &Profile,
    usage: &Usage,
    names: &mut Names,
) -> Timeline {
    let unfinished = threads.iter().filter_map(|snapshot| {
        let wait = snapshot.wait.as_ref()?;
        Some(format::Interval {
            start: wait.since,
            end: span.end(),
            thread: Threads::key(0, snapshot.process, snapshot.thread),
            activity: if wait.lock == 0 { Activity::OtherWait } else { Activity::LockWait },
            kind: wait.wanted.what.kind,
            lock: wait.lock,
            stack: wait.stack(),
            unlock: 0,
        })
    });
    let mut all = Vec::from_iter(file.timeline.all());
    let is_truncated = file.timeline.has_wrapped() && all.iter().all(|it| it.end > span.start());
    // The program runs on, so a wait that was unfinished in `threads` may have ended since.
    let ended = HashSet::<_>::from_iter(all.iter().map(|it| (it.ids(), it.start)));
    let unfinished = unfinished.filter(|it| !ended.contains(&(it.ids(), it.start)));
    all.extend(unfinished.take(format::THREADS));
    all.retain(|it| it.end > span.start() && it.start < span.end());
    all.sort_by_key(|it| it.start);

    let (holders, mut titles, mut places) = (Holders::new(profile), HashMap::new(), HashMap::new());
    let describe = |it: format::Interval| {
        let (start, (process, thread)) = (it.start.max(span.start()), it.ids());
        let title = titles.entry((it.activity as u8, it.kind, it.lock));
        let title = Arc::clone(title.or_insert_with(|| self::title(file, it, names)));
        let place = places.entry([it.stack, it.unlock]).or_insert_with_key(|labels| {
            let [stack, unlock] = labels.map(|label| {
                let locations = names.locations(label);
                names.stack(&locations)
            });
            short(&holders.hold(&stack, &unlock).describe().unwrap_or_default())
        });
        Interval {
            process,
            thread,
            is_hold: matches!(it.activity, Activity::Hold | Activity::SharedHold),
            start_ns: span.ns(start - span.start()),
            length_ns: span.ns(it.end.min(span.end()).saturating_sub(start)),
            title,
            place: Arc::clone(place),
        }
    };
    let named = usage.threads.iter().filter_map(|(task, it)| {
        Some(((task.process, task.thread), rlock_report::escape(it.name.as_ref()?)))
    });
    let intervals = all.into_iter().map(describe).collect();
    Timeline { intervals, thread_names: named.collect(), is_truncated }
}
