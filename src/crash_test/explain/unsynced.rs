//! What the workload had changed and not yet synced when the power failed, and what became of it.
//!
//! This only explains a failure. Whether a state fails is decided by the kernel and the check.

use std::collections::{BTreeMap, HashMap, HashSet};

use crate::crash_test::record::Run;
use crate::crash_test::trace::{Call, CallKind, Crashed, Entry, Event, Listing, Timing, folder_of};
use crate::writelog::State;

/// A failed state in its setting.
pub struct Crash<'a> {
    pub timing: &'a Timing,
    /// All that the workload did in this run, also after the cut.
    pub events: &'a [Event],
    /// How many of the events came before the cut.
    pub done: usize,
    /// Whether the disk has got requests since the last of those.
    pub has_gone_on: bool,
    /// Whether the disk lost writes from its cache.
    pub lost_writes: bool,
    pub before: &'a Listing,
    pub after: &'a Listing,
    pub found: &'a Listing,
}

/// A file with data that no fsync has covered. Numbers are positions among the events.
pub struct DirtyFile {
    /// Its name at the cut.
    pub path: String,
    pub inode: u64,
    pub first_write: usize,
    pub last_write: usize,
    pub writes: Vec<usize>,
    pub bytes: u64,
    /// The end of the furthest write.
    end: u64,
    overwrites: bool,
    /// The calls that have given it another path since its first write.
    pub moves: Vec<Move>,
    pub is_lost: bool,
}

/// A rename or a link of a file, or a rename of a folder above it, with the file's two paths.
pub struct Move {
    pub event: usize,
    pub from: String,
    pub to: String,
}

impl DirtyFile {
    fn move_to(&mut self, event: usize, to: String) {
        let from = std::mem::replace(&mut self.path, to.clone());
        self.moves.push(Move { event, from, to });
    }
}

/// A change of a name or of a size that no fsync has covered.
pub struct DirtyCall {
    pub event: usize,
    pub is_lost: bool,
}

pub struct Dirty {
    pub files: Vec<DirtyFile>,
    pub names: Vec<DirtyCall>,
    /// Those that nothing was written after.
    pub truncations: Vec<DirtyCall>,
}

impl<'a> Crash<'a> {
    pub fn of(run: &'a Run, state: &State, [before, after, found]: [&'a Listing; 3]) -> Self {
        Self {
            timing: &run.facts.timing,
            events: &run.facts.events,
            done: run.events_before(state.cut),
            has_gone_on: run.entries_since_event(state) > 0,
            lost_writes: !state.losses.is_empty(),
            before,
            after,
            found,
        }
    }

    /// The calls that succeeded before the cut, and after any earlier one, with their positions.
    pub fn calls(&self) -> impl DoubleEndedIterator<Item = (usize, &'a Call)> + use<'a> {
        let events = &self.events[..self.done];
        let first = events
            .iter()
            .position(|event| *event == Event::Restart(Crashed::PowerCut));
        let events = events.iter().enumerate().skip(first.unwrap_or(0));
        events.filter_map(|(index, event)| Some((index, event.call().filter(|c| c.error == 0)?)))
    }

    pub fn call(&self, index: usize) -> &'a Call {
        self.events[index].call().expect("the event is a call")
    }

    pub fn dirty(&self) -> Dirty {
        let mut files: BTreeMap<u64, DirtyFile> = BTreeMap::new();
        let mut names: HashMap<&str, Vec<usize>> = HashMap::new();
        // The last call that put a file under each name, or took one from it.
        let mut last_use: HashMap<&str, usize> = HashMap::new();
        let mut truncations: BTreeMap<u64, usize> = BTreeMap::new();
        for (index, call) in self.calls() {
            match call.operation {
                CallKind::Truncate => drop(truncations.insert(call.inode, index)),
                CallKind::SyncAll => truncations.clear(),
                CallKind::Attributes | CallKind::WriteBack | CallKind::Map => {}
                _ => drop(truncations.remove(&call.inode)),
            }
            if call.changes_a_name() {
                let folder = folder_of(call.new_path());
                names.entry(folder).or_default().push(index);
                last_use.insert(call.new_path(), index);
                if call.operation == CallKind::Rename {
                    last_use.insert(&call.path, index);
                }
            }
            match call.operation {
                CallKind::SyncAll => (files, names) = Default::default(),
                CallKind::Sync => {
                    files.remove(&call.inode);
                    names.remove(call.path.as_str());
                }
                _ => follow(&mut files, index, call),
            }
        }
        // A file that was replaced by a rename is no longer anybody's concern.
        let owns_its_name = |file: &DirtyFile| {
            let last = last_use.get(file.path.as_str());
            last.is_none_or(|&index| self.call(index).inode == file.inode)
        };
        let mut files: Vec<DirtyFile> = files.into_values().filter(owns_its_name).collect();
        files.sort_by_key(|file| file.first_write);
        let (found, after) = (self.found.files_by_inode(), self.after.files_by_inode());
        let later = self.events[self.done..].iter().filter_map(Event::call);
        let changed_later: HashSet<u64> = later
            .filter(|call| call.stream().is_some() || call.operation == CallKind::Truncate)
            .map(|call| call.inode)
            .collect();
        for file in &mut files {
            let complete = after.get(&file.inode);
            let complete = complete.filter(|_| !changed_later.contains(&file.inode));
            let found = found.get(&file.inode);
            file.is_lost =
                found.is_none_or(|found| self.lacks_data(file, found, complete.copied()));
        }
        let mut names: Vec<usize> = names.into_values().flatten().collect();
        names.retain(|index| last_use.get(self.call(*index).new_path()) == Some(index));
        names.sort_unstable();
        let judge_name = |event| DirtyCall {
            event,
            is_lost: !self.shows_name(event),
        };
        let judge_size = |(inode, event)| DirtyCall {
            event,
            is_lost: found
                .get(&inode)
                .is_none_or(|file| file.size != self.call(event).bytes),
        };
        Dirty {
            files,
            names: names.into_iter().map(judge_name).collect(),
            truncations: truncations.into_iter().map(judge_size).collect(),
        }
    }

    /// As [`Self::shows`], also where a folder above the name has been renamed since.
    fn shows_name(&self, event: usize) -> bool {
        let mut call = self.call(event).clone();
        let mut fates = vec![self.shows(&call)];
        let later = self.calls().rev().take_while(|&(index, _)| index > event);
        let renames = later.filter(|(_, other)| other.operation == CallKind::Rename);
        for (_, rename) in Vec::from_iter(renames).into_iter().rev() {
            let rest = call.new_path().strip_prefix(&rename.path);
            if let Some(rest) = rest.filter(|rest| rest.starts_with('/')) {
                call.to = Some(format!("{}{rest}", rename.new_path()));
                fates.push(self.shows(&call));
            }
        }
        match call.operation {
            CallKind::Remove => !fates.contains(&false),
            _ => fates.contains(&true),
        }
    }

    /// `complete` is the file as it would be had nothing been lost, if that is known.
    fn lacks_data(&self, file: &DirtyFile, found: &Entry, complete: Option<&Entry>) -> bool {
        if let Some(complete) = complete {
            return !found.matches(complete);
        }
        let last_write = self.call(file.last_write);
        let next = self.events.get(self.done).and_then(Event::call);
        let syncs_it = |call: &Call| call.operation == CallKind::Sync && call.inode == file.inode;
        let was_written =
            self.timing.writes_back(last_write) || (self.has_gone_on && next.is_some_and(syncs_it));
        let ends_in_zeros = found.zeros_at_end >= Some(last_write.bytes);
        let is_in_doubt = file.overwrites || found.zeros > 0 || ends_in_zeros;
        found.size < file.end || (is_in_doubt && (self.lost_writes || !was_written))
    }

    /// Whether the recovered folder has this file under this path.
    pub fn has_file(&self, path: &str, inode: u64) -> bool {
        self.found.get(path).map(|entry| entry.inode) == Some(inode)
    }

    /// Whether the recovered folder shows the effect of a call.
    pub fn shows(&self, call: &Call) -> bool {
        let found = self.found.get(call.new_path());
        let is_there = self.has_file(call.new_path(), call.inode);
        match call.operation {
            CallKind::Create | CallKind::Rename | CallKind::Link => is_there,
            CallKind::Remove => !is_there,
            _ => found.is_some_and(|entry| entry.size > entry.zeros && !self.before.holds(entry)),
        }
    }
}

/// Brings the dirty files, which are kept by inode, up to date with a call.
fn follow(files: &mut BTreeMap<u64, DirtyFile>, index: usize, call: &Call) {
    match call.operation {
        CallKind::Write | CallKind::Map if !call.is_synced => {
            let file = files.entry(call.inode).or_insert(DirtyFile {
                path: call.path.clone(),
                inode: call.inode,
                first_write: index,
                last_write: index,
                writes: Vec::new(),
                bytes: 0,
                end: 0,
                overwrites: false,
                moves: Vec::new(),
                is_lost: false,
            });
            file.last_write = index;
            file.writes.push(index);
            file.bytes += call.bytes;
            file.end = file.end.max(call.offset + call.bytes);
            file.overwrites |= call.overwrites || call.operation == CallKind::Map;
        }
        CallKind::Truncate if call.bytes == 0 => drop(files.remove(&call.inode)),
        CallKind::Truncate => {
            if let Some(file) = files.get_mut(&call.inode) {
                file.end = file.end.min(call.bytes);
            }
        }
        CallKind::Create => drop(files.remove(&call.inode)),
        CallKind::Remove if files.get(&call.inode).is_some_and(|f| f.path == call.path) => {
            files.remove(&call.inode);
        }
        CallKind::Rename | CallKind::Link => match files.get_mut(&call.inode) {
            Some(file) => file.move_to(index, call.new_path().to_owned()),
            None => {
                let folder = format!("{}/", call.path);
                for file in files.values_mut() {
                    if let Some(rest) = file.path.strip_prefix(&folder) {
                        file.move_to(index, format!("{}/{rest}", call.new_path()));
                    }
                }
            }
        },
        _ => {}
    }
}
