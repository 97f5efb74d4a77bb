//! The check that is used when none is given. It fits a workload that takes one atomic step.

use std::collections::HashMap;

use super::call::{Call, CallKind};
use super::tree::{Condition, Entry, Tree};

pub(super) struct AtomicSave<'a> {
    before: &'a Tree,
    after: &'a Tree,
    /// The new files that were made under another name and then put in place, once.
    published: Vec<&'a Entry>,
}

impl<'a> AtomicSave<'a> {
    pub fn new(before: &'a Tree, after: &'a Tree, calls: &[Call]) -> Self {
        let mut arrivals: HashMap<&str, Vec<CallKind>> = HashMap::new();
        for call in calls {
            use CallKind::{Allocate, Create, Link, Map, Rename, Truncate, Write};
            if let Create | Write | Truncate | Allocate | Map | Rename | Link = call.operation {
                let operations = arrivals.entry(call.new_path()).or_default();
                operations.push(call.operation);
            }
        }
        let is_published = |entry: &&Entry| {
            let operations = arrivals.get(entry.path.as_str()).map(Vec::as_slice);
            before.get(&entry.path).is_none()
                && matches!(operations, Some([CallKind::Rename | CallKind::Link]))
        };
        Self {
            before,
            after,
            published: after.files().filter(is_published).collect(),
        }
    }

    /// Whether the workload touched no file that this check looks at.
    pub fn is_idle(&self) -> bool {
        self.published.is_empty() && self.before.files().all(|old| self.after.holds(old))
    }

    /// What is wrong with a recovered folder, in one sentence for each file.
    pub fn complaints(&self, found: &Tree) -> Vec<String> {
        let condition = |path: &str| {
            Condition::of(found.get(path), self.before.get(path), self.after.get(path))
        };
        let unfinished = self.after.files().filter(|entry| !found.holds(entry));
        let unfinished =
            unfinished.filter_map(|entry| Some((condition(&entry.path)?, &entry.path)));
        let worst_unfinished = unfinished.min();
        let mut complaints = Vec::new();
        for Entry { path, .. } in self.before.files().chain(self.published.iter().copied()) {
            match (condition(path), worst_unfinished) {
                (Some(own), _) if own.is_damage() => complaints.push(format!("{path} is {own}")),
                (Some(Condition::Removed), Some((condition, other))) => {
                    complaints.push(format!("{path} is gone, and {other} is {condition}"));
                }
                _ => {}
            }
        }
        complaints
    }
}
