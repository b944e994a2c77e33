//! The decider's answer: who serves each family, and why.

use crate::calls::Family;

/// Why a family is rlock's or libc's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Reason {
    /// rlock's: the preload library is ahead of libc.
    Preloaded = 1,
    /// rlock's: the program was rebuilt, and `librlock.so` is ahead of libc.
    Rebuilt,
    /// rlock's: only code that was rebuilt or renamed makes these calls.
    Unshared,
    /// rlock's: some code calls it by rlock's own names, which cannot go to libc.
    OwnNames,
    /// rlock's in rebuilt or renamed code, and libc's in the rest. Both can work on one object.
    Mixed,
    /// The conds are libc's, since a library wraps their calls. The calls still pass through rlock,
    /// whose mutexes they release.
    WrappedConds,
    /// libc's, as are all that follow: `RLOCK_DISABLE` is set.
    Disabled,
    /// A library defines these calls itself.
    Wrapped,
    /// A sanitizer must see these calls itself.
    Sanitizer,
    /// Code that was not rebuilt could share an object with code that was.
    Shared,
    /// The code that makes these calls was not rebuilt.
    NotRebuilt,
    /// No code makes these calls.
    Unused,
    /// Only the preload library serves these calls.
    NotPreloaded,
    /// The program runs on another libc than the library was built for.
    OtherLibc,
    /// This copy of the library passes its calls on to the preload library, whose verdict counts.
    Forwarded,
}

impl Reason {
    const ALL: [Self; 15] = {
        use Reason::*;
        [
            Preloaded,
            Rebuilt,
            Unshared,
            OwnNames,
            Mixed,
            WrappedConds,
            Disabled,
            Wrapped,
            Sanitizer,
            Shared,
            NotRebuilt,
            Unused,
            NotPreloaded,
            OtherLibc,
            Forwarded,
        ]
    };

    /// Whether the objects are rlock's.
    pub fn is_rlocks(self) -> bool {
        self as u8 <= Self::Mixed as u8
    }

    /// Whether an entry goes on to rlock's function.
    pub fn enters_rlock(self) -> bool {
        self as u8 <= Self::WrappedConds as u8
    }

    /// The reason, as a clause for users.
    pub fn text(self) -> &'static str {
        match self {
            Self::Preloaded => "librlock_preload.so is ahead of libc",
            Self::Rebuilt => "the program was rebuilt with rlock_pthread.h",
            Self::Unshared => "only rebuilt or renamed code makes these calls",
            Self::OwnNames => "calls by rlock's own names use rlock, and any other code uses libc",
            Self::Mixed => "rebuilt or renamed code uses rlock, and the other code uses libc",
            Self::Disabled => "RLOCK_DISABLE is set",
            Self::Wrapped | Self::WrappedConds => "another library defines these calls",
            Self::Sanitizer => "a sanitizer must see these calls itself",
            Self::Shared => "code that was not rebuilt could use the same objects",
            Self::NotRebuilt => "the code that makes these calls was not rebuilt",
            Self::Unused => "no code makes these calls",
            Self::NotPreloaded => "only librlock_preload.so serves these calls, ahead of libc",
            Self::OtherLibc => "the program does not run on glibc",
            Self::Forwarded => "librlock_preload.so takes these calls",
        }
    }
}

/// Four bits for each family's [`Reason`], and the flags below. Never 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Verdict(pub u64);

/// The calls of code that was not rebuilt come to this copy of the library too.
const SERVES_ALL: u64 = 1 << 63;
const IS_PRELOAD: u64 = 1 << 62;

impl Verdict {
    pub(crate) fn new(
        is_preload: bool,
        serves_all: bool,
        reason: impl Fn(Family) -> Reason,
    ) -> Self {
        let flags =
            if is_preload { IS_PRELOAD } else { 0 } | if serves_all { SERVES_ALL } else { 0 };
        let add = |bits, family| bits | (reason(family) as u64) << (4 * family as u32);
        Self(Family::ALL.into_iter().fold(flags, add))
    }

    pub fn reason(self, family: Family) -> Reason {
        let number = (self.0 >> (4 * family as u32)) as usize & 15;
        Reason::ALL[number.saturating_sub(1)]
    }

    /// The families of which some or all calls go to libc, where this copy might have served them.
    pub fn left_to_libc(self) -> impl Iterator<Item = Family> {
        use Reason::*;
        Family::LOCKS.into_iter().filter(move |&family| match self.reason(family) {
            Unused | NotPreloaded | Forwarded => false,
            reason => reason == Mixed || !reason.is_rlocks(),
        })
    }

    pub fn serves_all(self) -> bool {
        self.0 & SERVES_ALL != 0
    }

    pub fn is_preload(self) -> bool {
        self.0 & IS_PRELOAD != 0
    }
}
