//! The `settings!` macro. It makes constants, or under `--cfg tuning` variables that `RLOCK_TUNING`
//! can change.

#[cfg(tuning)]
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

#[cfg(not(tuning))]
pub struct Setting(pub(super) u64);
/// Relaxed throughout: written before the program starts.
#[cfg(tuning)]
pub struct Setting(pub(super) AtomicU64);

impl Setting {
    #[inline(always)]
    pub fn get(&self) -> u64 {
        #[cfg(tuning)]
        return self.0.load(Relaxed);
        #[cfg(not(tuning))]
        self.0
    }

    #[inline(always)]
    pub fn is_on(&self) -> bool {
        self.get() != 0
    }
}

macro_rules! settings {
    ($($(#[$doc:meta])* $name:ident = $value:expr;)*) => {
        $(
            $(#[$doc])*
            #[cfg(not(tuning))]
            pub const $name: Setting = Setting($value);
            $(#[$doc])*
            #[cfg(tuning)]
            pub static $name: Setting = Setting(core::sync::atomic::AtomicU64::new($value));
        )*
        #[cfg(tuning)]
        crate::sys::constructor!(|| {
            super::tuning::read_environment(&[$((stringify!($name), &$name)),*]);
        });
    };
}
pub(super) use settings;

/// Applies `RLOCK_TUNING=NAME=VALUE,…`.
#[cfg(tuning)]
pub(super) fn read_environment(table: &[(&str, &Setting)]) {
    let text = crate::sys::environment(c"RLOCK_TUNING").unwrap_or_default();
    for pair in text.split(',').filter(|pair| !pair.is_empty()) {
        let change = pair.split_once('=').and_then(|(name, value)| {
            Some((table.iter().find(|(known, _)| *known == name)?.1, value.parse().ok()?))
        });
        let Some((setting, value)) = change else {
            crate::sys::abort("rlock: RLOCK_TUNING takes NAME=NUMBER,… from wait/settings.rs\n")
        };
        setting.0.store(value, Relaxed);
    }
}
