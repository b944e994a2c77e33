//! Faults for the soak test's build, `--cfg soak`. `dev/soak/inject.c` decides when they strike.

unsafe extern "C" {
    /// What becomes of a futex wait: 0, [`WOKEN`] or [`INTERRUPTED`].
    #[link_name = "soak_futex_fault"]
    pub safe fn futex_fault() -> u32;
}

pub const WOKEN: u32 = 1;
pub const INTERRUPTED: u32 = 2;
