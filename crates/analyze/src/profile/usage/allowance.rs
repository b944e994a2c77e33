//! How many CPUs a program may use.

use std::fs;
use std::path::Path;

use procfs::process::Process;
use rustix::process::Pid;
use rustix::thread::{CpuSet, sched_getaffinity};

use crate::process::Task;

/// The CPUs on which any of `threads` may run, or the quota of `process`'s cgroup if that is less.
pub(super) fn cpus(process: u32, threads: &[Task]) -> f64 {
    let set_of = |task: &Task| sched_getaffinity(Pid::from_raw(task.thread as i32)).ok();
    let mut sets = Vec::from_iter(threads.iter().filter_map(set_of));
    sets.dedup();
    let allowed = (0..CpuSet::MAX_CPU).filter(|&cpu| sets.iter().any(|set| set.is_set(cpu)));
    (allowed.count() as f64).min(quota(process).unwrap_or(f64::MAX))
}

/// The lowest quota of the process's cgroup and those above it, in either version of cgroups.
fn quota(process: u32) -> Option<f64> {
    let groups = Process::new(process as i32).ok()?.cgroups().ok()?.0;
    let mounts = Process::myself().ok()?.mountinfo().ok()?;
    let in_mount = mounts.iter().filter_map(|mount| {
        let group = groups.iter().find(|group| match &*mount.fs_type {
            "cgroup2" => group.hierarchy == 0,
            "cgroup" if mount.super_options.contains_key("cpu") => {
                group.controllers.iter().any(|it| it == "cpu")
            }
            _ => false,
        })?;
        lowest_quota(&mount.mount_point, Path::new(&group.pathname).strip_prefix(&mount.root).ok()?)
    });
    in_mount.reduce(f64::min)
}

fn lowest_quota(mount: &Path, group: &Path) -> Option<f64> {
    let own_quota = |group: &Path| {
        let read = |file| fs::read_to_string(mount.join(group).join(file)).unwrap_or_default();
        // Version 2 has both numbers in one file. No quota is "max" there, and -1 in version 1.
        let text = ["cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"].map(read).join(" ");
        let mut numbers = text.split_whitespace().map(|word| word.parse::<u64>().ok());
        Some(numbers.next()?? as f64 / numbers.next()?? as f64)
    };
    group.ancestors().filter_map(own_quota).reduce(f64::min)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lowest_quota_above_a_cgroup_counts() {
        let mount = std::env::temp_dir().join(format!("rlock-cgroups-{}", std::process::id()));
        let files = [
            ("v2/cpu.max", "150000 100000\n"),
            ("v2/free/cpu.max", "max 100000\n"),
            ("v2/tight/cpu.max", "25000 100000\n"),
            ("v1/cpu.cfs_quota_us", "-1\n"),
            ("v1/cpu.cfs_period_us", "100000\n"),
            ("v1/tight/cpu.cfs_quota_us", "25000\n"),
            ("v1/tight/cpu.cfs_period_us", "50000\n"),
        ];
        for (path, text) in files.map(|(path, text)| (mount.join(path), text)) {
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        let groups = ["v2/free", "v2/tight", "v1", "v1/tight"];
        let quotas = groups.map(|group| lowest_quota(&mount, Path::new(group)));
        fs::remove_dir_all(mount).unwrap();
        assert_eq!(quotas, [Some(1.5), Some(0.25), None, Some(0.5)]);
    }
}
