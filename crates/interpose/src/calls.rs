//! The table of calls, which `build.rs` reads from `calls.def`.

use core::ops::{BitAnd, BitOr, BitOrAssign};

/// All the calls on one object must go the same way, so the choice is made for a whole family.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    Mutex,
    Cond,
    RwLock,
    Barrier,
    Spin,
    Once,
    Semaphore,
    /// C11's `mtx_` and `cnd_` calls. They work on pthread's mutexes and conds.
    C11Mutex,
    /// `call_once`, which works on pthread's once.
    C11Once,
    /// `pthread_join` stays libc's. rlock only tells the recorder of the wait.
    Join,
}

impl Family {
    pub const ALL: [Self; 10] = {
        use Family::*;
        [Mutex, Cond, RwLock, Barrier, Spin, Once, Semaphore, C11Mutex, C11Once, Join]
    };

    /// The families that users are told of. C11's calls go with these.
    pub const LOCKS: [Self; 7] = *Self::ALL.first_chunk().unwrap();

    pub fn name(self) -> &'static str {
        match self {
            Self::Mutex | Self::C11Mutex => "mutex",
            Self::Cond => "cond",
            Self::RwLock => "rwlock",
            Self::Barrier => "barrier",
            Self::Spin => "spin",
            Self::Once | Self::C11Once => "once",
            Self::Semaphore => "semaphore",
            Self::Join => "join",
        }
    }

    /// The families of the pthread objects that these calls work on.
    pub(crate) fn objects(self) -> Families {
        match self {
            Self::C11Mutex => Families::of(&[Self::Mutex, Self::Cond]),
            Self::C11Once => Self::Once.into(),
            _ => self.into(),
        }
    }
}

/// A set of families.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Families(u16);

impl Families {
    pub const NONE: Self = Self(0);
    pub const ALL: Self = Self(u16::MAX);

    pub fn of(families: &[Family]) -> Self {
        families.iter().fold(Self::NONE, |set, &family| set | family.into())
    }

    pub fn all_if(condition: bool) -> Self {
        if condition { Self::ALL } else { Self::NONE }
    }

    pub fn has(self, family: Family) -> bool {
        self & family.into() != Self::NONE
    }
}

impl From<Family> for Families {
    fn from(family: Family) -> Self {
        Self(1 << family as u16)
    }
}

impl BitOr for Families {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitAnd for Families {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl BitOrAssign for Families {
    fn bitor_assign(&mut self, other: Self) {
        self.0 |= other.0;
    }
}

macro_rules! calls {
    ($($name:ident: $family:ident,)*) => {
        /// A row of the table.
        #[allow(non_camel_case_types)]
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[repr(C)]
        pub enum CallId {
            $($name,)*
        }

        impl CallId {
            pub const ALL: &[Self] = &[$(Self::$name,)*];

            pub const fn name(self) -> &'static str {
                match self {
                    $(Self::$name => stringify!($name),)*
                }
            }

            pub const fn family(self) -> Family {
                match self {
                    $(Self::$name => Family::$family,)*
                }
            }
        }
    };
}

include!(concat!(env!("OUT_DIR"), "/calls.rs"));

pub const CALL_COUNT: usize = CallId::ALL.len();
