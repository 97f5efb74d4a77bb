//! Lays the events of a failed run out: a lane for each file, and columns for the calls that matter.

use std::collections::{HashMap, HashSet};
use std::ops::Range;

use super::{FailureGroup, Fate};
use crate::crash_test::Fix;
use crate::crash_test::trace::{Call, CallKind, Crashed, Event, folder_of, pattern};

/// So many columns before the cut, and so many events after it, are always shown.
const BEFORE: usize = 7;
const AFTER: usize = 2;
/// The most fixes that are shown for one fault.
pub const FIXES: usize = 8;
/// The lane of marks and output. It comes below all others.
pub const PROMISES: usize = usize::MAX;

/// What had become of an event when the folder was recovered.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Status {
    Lost,
    Torn,
    Kept,
    Synced,
    Failed,
    Promised,
    Untold,
    NotReached,
}

impl Status {
    pub fn is_loss(self) -> bool {
        matches!(self, Self::Lost | Self::Torn)
    }
}

pub enum Column {
    /// One event, or a series of like writes.
    Events(Range<usize>),
    LeftOut(Range<usize>),
    /// The fsync that a fix adds, in this lane.
    MissingSync(usize),
    Restart(Crashed),
    Cut,
}

pub struct Timeline<'a> {
    pub fault: &'a FailureGroup,
    /// The first and the last name of each lane's file.
    pub names: Vec<[&'a str; 2]>,
    pub folders: HashSet<&'a str>,
    /// The lane and the status of each event.
    pub lanes: Vec<usize>,
    pub statuses: Vec<Status>,
    /// The positions of the events that the fix names.
    pub named: Vec<usize>,
    /// For each fsync that it adds, the position of the event that must wait, and the lane.
    pub syncs: Vec<(usize, usize)>,
}

impl<'a> Timeline<'a> {
    pub fn of(fault: &'a FailureGroup) -> Self {
        let calls = fault.events.iter().filter_map(Event::call);
        let mut timeline = Self {
            fault,
            names: Vec::new(),
            folders: calls
                .map(|call| folder_of(&call.path))
                .chain(["."])
                .collect(),
            lanes: Vec::new(),
            statuses: statuses(fault),
            named: Vec::new(),
            syncs: Vec::new(),
        };
        timeline.follow_files();
        fault
            .fix
            .iter()
            .take(FIXES)
            .for_each(|fix| timeline.place(fix));
        timeline
    }

    /// A file keeps its lane through renames. A new file gets a new lane even if it reuses an inode,
    /// unless it takes the name of one that was removed, as a journal does.
    fn follow_files(&mut self) {
        let (mut by_inode, mut by_path, mut vacant) =
            (HashMap::new(), HashMap::new(), HashMap::new());
        for event in self.fault.events.iter().take(self.fault.cut + AFTER) {
            let Some(call) = event.call() else {
                self.lanes.push(PROMISES);
                continue;
            };
            let path = if call.operation == CallKind::SyncAll {
                ""
            } else {
                &call.path
            };
            let known = match (call.inode, call.operation) {
                (0, _) | (_, CallKind::SyncAll) => by_path.get(path).copied(),
                (_, CallKind::Create) => vacant.remove(path),
                (inode, _) => by_inode.get(&inode).copied(),
            };
            let lane = known.unwrap_or_else(|| self.add_lane(path));
            if !path.is_empty() && call.error == 0 {
                by_inode.insert(call.inode, lane);
                if call.operation != CallKind::Remove {
                    self.names[lane][1] = call.new_path();
                } else if self.names[lane] == [path; 2] {
                    vacant.insert(path, lane);
                }
            }
            by_path.insert(self.names[lane][1], lane);
            self.lanes.push(lane);
        }
    }

    fn add_lane(&mut self, path: &'a str) -> usize {
        self.names.push([path; 2]);
        self.names.len() - 1
    }

    fn place(&mut self, fix: &'a Fix) {
        let Some(last) = last_event(fix) else { return };
        let (cut, end) = (self.fault.cut, self.lanes.len());
        let stretches = [self.first_loss().unwrap_or(0)..cut, 0..cut, cut..end];
        let Some(position) = stretches.into_iter().find_map(|one| self.find(&last, one)) else {
            return;
        };
        self.named.push(position);
        let lane = match fix {
            Fix::SyncFile { path, .. } => {
                // The file may have another temporary name in this run.
                let is_moved = last.call().is_some_and(|call| call.path == *path);
                let has_path =
                    |&at: &usize| self.call(at).is_some_and(|call| call.new_path() == path);
                let own = is_moved
                    .then_some(position)
                    .or_else(|| (0..position).rfind(has_path));
                let lane = own.map(|at| self.lanes[at]);
                let lane = lane.unwrap_or_else(|| self.add_lane(path));
                let is_unsynced =
                    |&at: &usize| self.lanes[at] == lane && self.statuses[at].is_loss();
                self.named.extend((0..position).rfind(is_unsynced));
                lane
            }
            Fix::SyncFolder { path, after, .. } => {
                self.named
                    .extend(self.find(&Event::Call(after.clone()), 0..position));
                self.folders.insert(path);
                let known = self.names.iter().rposition(|names| names[1] == path);
                known.unwrap_or_else(|| self.add_lane(path))
            }
            Fix::HandleError { call, .. } => {
                return self
                    .named
                    .extend(self.find(&Event::Call(call.clone()), 0..position));
            }
            _ => return,
        };
        if !self.syncs.contains(&(position, lane)) {
            self.syncs.push((position, lane));
        }
    }

    pub fn first_loss(&self) -> Option<usize> {
        self.statuses.iter().position(|status| status.is_loss())
    }

    pub fn call(&self, position: usize) -> Option<&'a Call> {
        self.fault.events[position].call()
    }

    /// The last event of `stretch` that is most like `wanted`. A fix is worded from another run, in
    /// which numbers and temporary names may differ.
    fn find(&self, wanted: &Event, stretch: Range<usize>) -> Option<usize> {
        let likenesses: [fn(&Event) -> Option<String>; 3] = [
            |event| Some(event.to_string()),
            |event| {
                event
                    .call()
                    .map(|call| format!("{} {}", call.name, call.new_path()))
            },
            |event| Some(pattern(&event.to_string())),
        ];
        likenesses.iter().find_map(|looks| {
            let wanted = Some(looks(wanted)?);
            stretch
                .clone()
                .rfind(|&at| looks(&self.fault.events[at]) == wanted)
        })
    }

    /// The columns near the cut, those that the fix names, and at most `most_lost` others that were
    /// lost. Of those, the ones in the fix's files go first, and then the latest.
    pub fn columns(&self, most_lost: usize) -> Vec<Column> {
        let (events, cut) = (&self.fault.events, self.fault.cut);
        let series = self.series();
        let near = series
            .partition_point(|one| one.start < cut)
            .saturating_sub(BEFORE);
        let promise = events[..cut].iter().rposition(Event::is_promise);
        let is_needed = |one: &Range<usize>| {
            self.named.contains(&(one.end - 1))
                || promise == Some(one.start)
                || events[one.start].is_restart()
        };
        let mut is_shown = Vec::from_iter(series.iter().map(is_needed));
        is_shown[near..].fill(true);
        let mut lost =
            Vec::from_iter((0..near).filter(|&at| self.statuses[series[at].start].is_loss()));
        lost.sort_by_key(|&at| {
            self.syncs
                .iter()
                .any(|sync| sync.1 == self.lanes[series[at].start])
        });
        lost.iter()
            .rev()
            .take(most_lost)
            .for_each(|&at| is_shown[at] = true);

        let mut columns = Vec::new();
        for (at, one) in series.into_iter().enumerate() {
            let syncs = self.syncs.iter().filter(|sync| sync.0 == one.start);
            columns.extend((one.start == cut).then_some(Column::Cut));
            columns.extend(syncs.map(|sync| Column::MissingSync(sync.1)));
            match (columns.last_mut(), &events[one.start]) {
                (_, Event::Restart(how)) => columns.push(Column::Restart(*how)),
                (Some(Column::LeftOut(gap)), _) if !is_shown[at] => gap.end = one.end,
                // A gap of one column would save no room.
                _ if is_shown[at] || is_shown[at + 1] => columns.push(Column::Events(one)),
                _ => columns.push(Column::LeftOut(one)),
            }
        }
        columns.extend((cut == events.len()).then_some(Column::Cut));
        let rest = self.lanes.len()..events.len();
        columns.extend((!rest.is_empty()).then_some(Column::LeftOut(rest)));
        columns
    }

    /// Writes that follow each other in one file, and have one status, share a column. An event that
    /// the fix names ends its column.
    fn series(&self) -> Vec<Range<usize>> {
        let looks = |at: usize| {
            let write = self
                .call(at)
                .filter(|call| call.operation == CallKind::Write);
            write.map(|call| (&call.name, self.lanes[at], self.statuses[at]))
        };
        let is_alike = |&one: &usize, &next: &usize| {
            let is_parted =
                self.named.contains(&one) || self.syncs.iter().any(|sync| sync.0 == next);
            looks(one).is_some() && looks(one) == looks(next) && !is_parted
        };
        let positions = Vec::from_iter(0..self.lanes.len());
        let series = positions.chunk_by(is_alike);
        series.map(|one| one[0]..one[0] + one.len()).collect()
    }
}

/// The later of the events that a fix names.
pub fn last_event(fix: &Fix) -> Option<Event> {
    match fix {
        Fix::SyncFile { before, .. } | Fix::SyncFolder { before, .. } => Some(before.clone()),
        Fix::HandleError { then, .. } => Some(then.clone()),
        Fix::NotAtomic { after } => Some(Event::Call(after.clone())),
        Fix::Replace { .. } | Fix::SkipTornEnd { .. } => None,
    }
}

/// A call without a fate counts as synced only if a sync before the cut is seen to cover it.
fn statuses(fault: &FailureGroup) -> Vec<Status> {
    let mut statuses = vec![Status::NotReached; fault.events.len()];
    let (mut inodes, mut paths, mut is_all_synced) = (HashSet::new(), HashSet::new(), false);
    for (event, status) in fault.events[..fault.cut].iter().zip(&mut statuses).rev() {
        let Some(call) = event.call() else {
            if *event == Event::Restart(Crashed::PowerCut) {
                (inodes, paths, is_all_synced) = Default::default();
            }
            *status = Status::Promised;
            continue;
        };
        let is_synced = match call.operation {
            _ if call.has_failed() => false,
            CallKind::Sync if call.bytes > 0 => true,
            CallKind::Sync => {
                inodes.insert(call.inode);
                paths.insert(call.path.as_str());
                true
            }
            CallKind::SyncAll => {
                is_all_synced = true;
                true
            }
            _ if call.changes_a_name() => {
                is_all_synced || paths.contains(folder_of(call.new_path()))
            }
            _ => is_all_synced || call.is_synced || inodes.contains(&call.inode),
        };
        *status = match is_synced {
            true => Status::Synced,
            false if call.has_failed() => Status::Failed,
            false => Status::Untold,
        };
    }
    for &(position, fate) in &fault.fates {
        statuses[position] = match fate {
            Fate::Kept => Status::Kept,
            Fate::Lost => Status::Lost,
            Fate::Torn => Status::Torn,
        };
    }
    statuses
}
