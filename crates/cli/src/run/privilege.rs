//! Predicts when the kernel puts the loader in secure mode (`AT_SECURE`).

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::fs::{StatVfsMountFlags, getxattr, statvfs};
use rustix::process::{getegid, geteuid, getgid, getuid};
use rustix::thread::{CapabilitySet, capabilities, capability_is_in_bounding_set, no_new_privs};

// The `security.capability` attribute, from linux/capability.h.
const REVISION_MASK: u32 = 0xff00_0000;
const REVISION_3: u32 = 0x0300_0000;
const FLAG_EFFECTIVE: u32 = 1;

/// What about `file` would cause secure mode, if this process executed it.
pub fn secure_mode_cause(file: &Path) -> Option<&'static str> {
    if geteuid() != getuid() || getegid() != getgid() {
        return Some("would inherit an effective user or group ID that is not the real one");
    }
    let cause =
        changes_id(file).or_else(|| gains_capabilities(file).then_some("has file capabilities"))?;
    let nosuid = statvfs(file).is_ok_and(|mount| mount.f_flag.contains(StatVfsMountFlags::NOSUID));
    (!nosuid).then_some(cause)
}

fn changes_id(file: &Path) -> Option<&'static str> {
    // Without group execute permission, the setgid bit has no effect.
    const SETGID: u32 = libc::S_ISGID | libc::S_IXGRP;

    let status = fs::metadata(file).ok()?;
    let cause = if status.mode() & libc::S_ISUID != 0 && status.uid() != getuid().as_raw() {
        "is setuid"
    } else if status.mode() & SETGID == SETGID && status.gid() != getgid().as_raw() {
        "is setgid"
    } else {
        return None;
    };
    (no_new_privs() != Ok(true)).then_some(cause)
}

fn gains_capabilities(file: &Path) -> bool {
    let mut attribute = [0_u8; 24];
    if getuid().is_root() || getxattr(file, "security.capability", &mut attribute).is_err() {
        return false;
    }
    let word = |index: usize| u32::from_le_bytes(attribute.as_chunks().0[index]);
    // The kernel shows revision 3 when the attribute belongs to another user namespace's root.
    if word(0) & REVISION_MASK == REVISION_3 {
        return false;
    }
    if word(0) & FLAG_EFFECTIVE != 0 {
        return true;
    }
    let Ok(own) = capabilities(None) else {
        return true;
    };

    // Each set is two words, and the sets are interleaved.
    let set = |low: usize| u64::from(word(low)) | u64::from(word(low + 2)) << 32;
    let (permitted, inheritable) = (set(1), set(2));
    let mut gained = (0..u64::BITS)
        .map(|bit| permitted & (1 << bit))
        .filter(|&bit| bit != 0)
        .filter(|&bit| {
            capability_is_in_bounding_set(CapabilitySet::from_bits_retain(bit)) == Ok(true)
        })
        .fold(inheritable & own.inheritable.bits(), |all, bit| all | bit);
    if no_new_privs() == Ok(true) {
        gained &= own.permitted.bits();
    }
    gained != 0
}
