//! Tells the function that held a lock from the wrappers that took it on that function's behalf.
//!
//! A wrapper returns with the lock held, so it is not on the stack at the unlock. Neither is a
//! holder that ends in a tail call to the unlock. The waiters' stacks can often tell these two
//! apart: other threads wait inside a wrapper too, while a tail call appears to unlock from the
//! place where the holder was called.

use std::collections::{HashMap, HashSet};

use crate::model::frames::{skip_libraries, skip_wrappers};
use crate::model::{Frame, Profile, Stack};

/// The frames of a hold that a reader cares about.
pub struct Hold {
    /// Where the lock was taken.
    pub from: Stack,
    /// Where it was released. Empty if `from` has the callers.
    pub until: Stack,
    /// `from` is only a wrapper, and the holder is in `until`.
    pub is_wrapped: bool,
}

/// How many frames of `until` are shown in brief. The first may be wrappers of the unlock.
pub const UNTIL_FRAMES: usize = 4;

impl Hold {
    /// The hold as one stack, for a flame graph or pprof.
    pub fn stack(self) -> Stack {
        if self.is_wrapped { self.until } else { [self.from, self.until].concat() }
    }

    /// The hold in one line, not escaped.
    pub fn describe(&self) -> Option<String> {
        let until = self.until.iter().take(UNTIL_FRAMES - 1).map(Frame::describe);
        let until = Vec::from_iter(until).join(", in ");
        match self.from.first() {
            _ if self.is_wrapped => Some(until),
            Some(from) if !until.is_empty() => Some(format!("{}, until {until}", from.describe())),
            from => from.map(Frame::describe),
        }
    }
}

/// What a whole profile reveals about which functions are wrappers.
pub struct Holders<'a> {
    /// The frames through which a thread waited.
    waited_in: HashSet<&'a Frame>,
    /// The lock calls whose functions have been seen to end in a tail call to the unlock.
    tail_callers: HashSet<&'a Frame>,
    /// The inlined functions that have been seen to return with a lock held.
    wrappers: HashSet<&'a Option<String>>,
}

impl<'a> Holders<'a> {
    pub fn new(profile: &'a Profile) -> Self {
        let waiters = || profile.locks.iter().flat_map(|it| &it.waiters).map(|it| &it.stack);
        let mut callers = HashMap::<_, HashSet<_>>::new();
        for stack in waiters().chain(profile.locks.iter().map(|it| &it.lock.first_used)) {
            stack
                .windows(2)
                .for_each(|pair| _ = callers.entry(&pair[0]).or_default().insert(&pair[1]));
        }
        let holders = || profile.locks.iter().flat_map(|it| &it.holders);
        let tail_callers = holders().filter_map(|holder| {
            let (locker, unlocker) = (holder.locked_at.last()?, holder.unlocked_at.first()?);
            callers.get(locker)?.contains(unlocker).then_some(locker)
        });
        let wrappers = holders().filter_map(|it| {
            Some(&it.locked_at[..still_running(&it.locked_at, &it.unlocked_at)?.0])
        });
        Self {
            waited_in: waiters().flatten().collect(),
            tail_callers: tail_callers.collect(),
            wrappers: wrappers.flatten().map(|frame| &frame.function).collect(),
        }
    }

    /// Chooses the frames to show for a hold. In native code, `locked_at` is only the lock call and
    /// the functions that it is inlined in; in Python it is a whole stack.
    pub fn hold(&self, locked_at: &[Frame], unlocked_at: &[Frame]) -> Hold {
        let whole =
            |from: &[Frame]| Hold { from: from.into(), until: Vec::new(), is_wrapped: false };
        let Some(locker) = locked_at.last() else {
            let until = skip_wrappers(unlocked_at).into();
            return Hold { from: Vec::new(), until, is_wrapped: !unlocked_at.is_empty() };
        };
        if unlocked_at.is_empty() || locker.library.is_some() {
            return whole(skip_wrappers(locked_at));
        }
        // The same call locked and unlocked, as a cond wait does.
        if unlocked_at.starts_with(locked_at) {
            return whole(skip_wrappers(unlocked_at));
        }
        if let Some((lock, unlock)) = still_running(locked_at, unlocked_at) {
            let stack = [&locked_at[lock..=lock], &unlocked_at[unlock + 1..]].concat();
            return whole(skip_libraries(&stack));
        }
        let own = locked_at.iter().position(|frame| !self.wrappers.contains(&frame.function));
        let from = skip_libraries(&locked_at[own.unwrap_or(0)..]);
        if self.tail_callers.contains(locker) {
            return whole(&[from, unlocked_at].concat());
        }
        // If the lock call has no symbol, the unlock's stack says more, so treat the call as a
        // wrapper.
        let is_wrapped = locker.function.is_none() || self.waited_in.contains(locker);
        Hold { from: from.into(), until: skip_wrappers(unlocked_at).into(), is_wrapped }
    }
}

/// The innermost function that is on both stacks, as its index in each.
fn still_running(locked_at: &[Frame], unlocked_at: &[Frame]) -> Option<(usize, usize)> {
    let mut named = locked_at.iter().enumerate().filter(|(_, frame)| frame.function.is_some());
    named.find_map(|(at, frame)| {
        let is_same = |it: &Frame| it.function == frame.function && it.module == frame.module;
        Some((at, unlocked_at.iter().position(is_same)?))
    })
}
