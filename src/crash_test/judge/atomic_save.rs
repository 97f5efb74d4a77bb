//! The check that is used when none is given. It fits a workload that takes one atomic step.

use std::collections::HashMap;

use crate::crash_test::explain::save_style;
use crate::crash_test::trace::{Call, CallKind, Entry, Event, Listing};
use crate::crash_test::{Condition, FailureGroup, FailureKind};

pub struct AtomicSave<'a> {
    before: &'a Listing,
    after: &'a Listing,
    published: Vec<Published<'a>>,
}

/// A new file that was made under another path and then put in place, once.
struct Published<'a> {
    entry: &'a Entry,
    /// The name that was put in place: the file's own, or that of a folder above it.
    through: &'a str,
}

/// The calls that made or filled each path.
type Arrivals<'a> = HashMap<&'a str, Vec<CallKind>>;

impl<'a> AtomicSave<'a> {
    pub fn new<'c>(
        before: &'a Listing,
        after: &'a Listing,
        calls: impl IntoIterator<Item = &'c Call>,
    ) -> Self {
        let mut arrivals = Arrivals::new();
        for call in calls {
            use CallKind::{Allocate, Create, Link, Map, Rename, Truncate, Write};
            if let Create | Write | Truncate | Allocate | Map | Rename | Link = call.operation {
                let operations = arrivals.entry(call.new_path()).or_default();
                operations.push(call.operation);
            }
        }
        let mut published = Vec::new();
        for entry in after.files() {
            if before.get(&entry.path).is_none()
                && let Some(through) = name_put_in_place(&entry.path, &arrivals)
            {
                published.push(Published { entry, through });
            }
        }
        Self {
            before,
            after,
            published,
        }
    }

    /// Whether the workload touched no file that this check looks at.
    pub fn is_idle(&self) -> bool {
        self.published.is_empty() && self.before.files().all(|old| self.after.holds(old))
    }

    /// What is wrong with a recovered folder, in one sentence for each file.
    pub fn complaints(&self, found: &Listing) -> Vec<String> {
        let condition = |path: &str| Condition::at(path, [found, self.before, self.after]);
        let unfinished = self.after.files().filter(|entry| !found.holds(entry));
        let unfinished =
            unfinished.filter_map(|entry| Some((condition(&entry.path)?, &entry.path)));
        let worst_unfinished = unfinished.min();
        let mut complaints = Vec::new();
        for Entry { path, .. } in self.before.files() {
            match (condition(path), worst_unfinished) {
                (Some(own), _) if own.is_damage() => complaints.push(format!("{path} is {own}")),
                (Some(Condition::Removed), Some((condition, other))) => {
                    complaints.push(format!("{path} is gone, and {other} is {condition}"));
                }
                _ => {}
            }
        }
        for &Published { entry, through } in &self.published {
            let path = &entry.path;
            let has_arrived = found.get(through).is_some() && self.before.get(through).is_none();
            match condition(path) {
                Some(own) if own.is_damage() => complaints.push(format!("{path} is {own}")),
                Some(Condition::Absent) if has_arrived => {
                    complaints.push(format!("{through} is there without {path}"));
                }
                _ => {}
            }
        }
        complaints
    }

    /// The same for a folder that should hold every file that the workload has left.
    pub fn unfinished(&self, found: &Listing) -> Vec<String> {
        let complaint = |Entry { path, .. }: &Entry| {
            let condition = Condition::at(path, [found, self.before, self.after])?;
            Some(format!(
                "{path} is {condition} after the workload has ended"
            ))
        };
        self.after
            .files()
            .filter(|entry| !found.holds(entry))
            .filter_map(complaint)
            .collect()
    }
}

/// The nearest of `path` and the folders above it that a call made, if one rename or link did so.
fn name_put_in_place<'a>(path: &'a str, arrivals: &Arrivals<'_>) -> Option<&'a str> {
    let mut name = path;
    loop {
        match arrivals.get(name).map(Vec::as_slice) {
            Some([CallKind::Rename | CallKind::Link]) => return Some(name),
            Some(_) => return None,
            None => name = name.rsplit_once('/')?.0,
        }
    }
}

/// A warning, if a failure may only mean that this check does not fit the workload.
pub fn misfit<'a>(
    failures: impl Iterator<Item = &'a FailureGroup>,
    events: &[Event],
) -> Option<String> {
    let own_failures = failures.filter(|failure| failure.kind == FailureKind::NotAtomic);
    let files = own_failures.filter_map(|failure| failure.files.first());
    for file in files.filter(|file| file.condition.is_damage()) {
        let path = &file.path;
        let habit = match save_style::journal_of(path, events) {
            Some(journal) => format!("may be able to repair {path} from {journal}"),
            None if save_style::has_several_versions(path, events) => {
                format!("saves {path} in several steps")
            }
            None => continue,
        };
        return Some(format!(
            "this may be a false alarm: the default check accepts only a file's old or final \
             contents, and the workload {habit}; give a --check that opens the file as the \
             program would"
        ));
    }
    None
}
