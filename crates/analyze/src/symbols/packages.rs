//! Finds the user's frames in a Python stack that is all in installed packages.
//!
//! A service that was installed with pip lies beside its libraries. What tells them apart is that
//! some package requires each library, and none requires the service.

use std::collections::{HashMap, HashSet};
use std::fs;

use rlock_report::model::Frame;

const FOLDERS: [&str; 2] = ["/site-packages/", "/dist-packages/"];

/// For each folder of packages, the names of those that are required there.
#[derive(Default)]
pub(super) struct Packages(HashMap<String, HashSet<String>>);

/// The folder that an installed frame is under, and its top-level package.
fn package_of(frame: &Frame) -> Option<(&str, &str)> {
    let file = frame.file.as_deref()?;
    let end = FOLDERS.iter().find_map(|folder| Some(file.find(folder)? + folder.len()))?;
    let name = frame.module.as_deref()?.split('.').next().filter(|&name| name != "rlock")?;
    Some((&file[..end], name))
}

/// The name that begins a requirement, spelled as its package usually is.
fn import_name(requirement: &str) -> String {
    let is_in_name = |letter: &char| letter.is_alphanumeric() || "-_.".contains(*letter);
    let name = String::from_iter(requirement.trim().chars().take_while(is_in_name));
    name.to_lowercase().replace(['-', '.'], "_")
}

fn required_in(folder: &str) -> HashSet<String> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let mut names = HashSet::new();
    for text in entries.flat_map(|entry| fs::read_to_string(entry.path().join("METADATA"))) {
        let requirements = text.lines().filter_map(|line| line.strip_prefix("Requires-Dist:"));
        names.extend(requirements.map(import_name));
    }
    names
}

impl Packages {
    /// If no frame is the user's, marks those of the innermost package that nothing requires, or
    /// else of the innermost package.
    pub fn find_user(&mut self, stack: &mut [Frame]) {
        if stack.iter().any(|frame| frame.library == Some(false)) {
            return;
        }
        let is_required = |&(folder, name): &(&str, &str)| {
            let required = self.0.entry(folder.into()).or_insert_with(|| required_in(folder));
            required.contains(&import_name(name))
        };
        let chosen = stack.iter().filter_map(package_of).min_by_key(is_required);
        let Some(user) = chosen.map(|(_, name)| name.to_owned()) else { return };
        for frame in stack.iter_mut().filter(|it| package_of(it).is_some_and(|it| it.1 == user)) {
            frame.library = Some(false);
        }
    }
}
