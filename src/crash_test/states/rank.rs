//! The order in which states are judged, so that a fault usually shows in the first few.
//!
//! States are sorted into kinds, by what the workload had just done, what it had not synced, and
//! what the disk loses. A fault mostly shows in every state of some kind. So each kind has its turn
//! before any has a second, except that a kind which is n times as likely to fail has n turns for
//! one of the other's. Code that runs once is then not crowded out by a loop.

use std::collections::{BTreeMap, HashMap, HashSet};

use rand_core::SeedableRng;
use rand_pcg::Pcg64;

use super::Task;
use super::window::Window;
use crate::crash_test::record::Run;
use crate::crash_test::trace::{CallKind, Crashed, Event, Timing, folder_of, pattern};
use crate::durability::shuffle;
use crate::writelog::{Loss, State};

/// What a state does to the writes of its window.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Role {
    AllLost,
    AllKept,
    /// The power fails before the last of them.
    EarlyCut,
    OneLost,
    OneKept,
    Mixed,
    Torn,
}

impl Role {
    pub fn of(state: &State, window: &Window<'_>) -> Self {
        let issued = window.index_of(state.cut);
        match state.losses.len() {
            _ if state.losses.iter().any(Loss::is_torn) => Self::Torn,
            lost if lost == issued => Self::AllLost,
            0 if issued == window.len() => Self::AllKept,
            0 => Self::EarlyCut,
            1 => Self::OneLost,
            lost if lost + 1 == issued => Self::OneKept,
            _ => Self::Mixed,
        }
    }
}

/// What the workload was doing when a window's writes were issued.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Moment {
    /// The last call before them and the first after, each with its file's name.
    calls: [Option<(CallKind, String)>; 2],
    /// How many windows lie between that last call and this one. Beyond a few, they count alike.
    place: usize,
    /// It may end a commit or a sync, and not only prepare one.
    is_decisive: bool,
    /// How many files, up to a few, held data that the timing had not sent to the disk.
    dirty_files: usize,
    /// It had overwritten a part of a file, and not synced that.
    pub has_overwritten: bool,
    /// The workload makes a mark before the next window, while something is not synced.
    has_rash_promise: bool,
    /// The timing leaves the files as each call did.
    is_in_order: bool,
}

impl Moment {
    /// The smaller, the more likely is a state of this kind to fail.
    fn weight(&self, role: Role) -> u64 {
        use CallKind::{Link, Remove, Rename};
        let relies_on_data = matches!(self.calls[0], Some((Rename | Link | Remove, _)));
        match role {
            // With no new mark it equals the end of the window before, and is never queued.
            Role::AllLost => 1,
            Role::AllKept if self.has_rash_promise => 1,
            Role::AllKept if self.dirty_files > 0 && self.is_decisive && relies_on_data => 1,
            // The ends of such a window lead to the states between them.
            Role::AllKept | Role::OneLost | Role::OneKept | Role::Torn if self.has_overwritten => 2,
            Role::AllKept if !self.is_decisive => 12,
            Role::AllKept if self.dirty_files > 0 || self.is_in_order => 3,
            Role::OneLost | Role::OneKept => 3,
            Role::AllKept | Role::EarlyCut | Role::Mixed | Role::Torn => 6,
        }
    }
}

/// What is not synced at each point of a run.
pub struct Risks<'a> {
    run: &'a Run,
    /// For each number of events: how many files are dirty, whether one has been overwritten, and
    /// whether anything is not synced.
    unsynced: Vec<(usize, bool, bool)>,
    /// For each window, the number of events before its last write, and before its end.
    windows: Vec<(usize, usize)>,
    reads_marks: bool,
}

impl<'a> Risks<'a> {
    pub fn new(run: &'a Run, windows: &[Window<'_>], reads_marks: bool) -> Self {
        let (mut dirty, mut overwritten) = (HashSet::new(), HashSet::new());
        let (mut folders, mut unsynced) = (HashSet::new(), vec![(0, false, false)]);
        for event in &run.facts.events {
            match event
                .call()
                .map(|call| (call.operation, call.stream(), call))
            {
                None if *event == Event::Restart(Crashed::PowerCut) => {
                    (dirty, overwritten, folders) = Default::default();
                }
                Some((CallKind::SyncAll, ..)) => (dirty, overwritten, folders) = Default::default(),
                Some((CallKind::Sync, _, call)) => {
                    dirty.remove(&call.inode);
                    overwritten.remove(&call.inode);
                    folders.remove(call.path.as_str());
                }
                Some((_, Some(stream), call)) => {
                    dirty.extend((!run.facts.timing.writes_back(call)).then_some(call.inode));
                    overwritten.extend((stream % 2 == 1).then_some(call.inode));
                }
                Some((.., call)) if call.changes_a_name() => {
                    folders.insert(folder_of(call.new_path()));
                }
                _ => {}
            }
            let is_rash = dirty.len() + overwritten.len() + folders.len() > 0;
            unsynced.push((dirty.len(), !overwritten.is_empty(), is_rash));
        }
        let span = |window: &Window<'_>| {
            let cuts = [window.entry(window.len() - 1), window.all_kept().cut];
            cuts.map(|cut| run.events_before(cut)).into()
        };
        Self {
            run,
            unsynced,
            windows: windows.iter().map(span).collect(),
            reads_marks,
        }
    }

    pub fn moment(&self, window: usize) -> Moment {
        const FEW: usize = 4;
        let (events, (done, done_at_end)) = (&self.run.facts.events, self.windows[window]);
        let earlier = self.windows[..window].iter().rev().take(FEW);
        let place = earlier.take_while(|other| other.0 == done).count();
        let is_last = self.windows.get(window + 1).map(|next| next.0) != Some(done);
        let call = |event: Option<&Event>| {
            let call = event?.call()?;
            Some((call.operation, pattern(call.new_path())))
        };
        let is_rash = |at: usize| events[at].is_promise() && self.unsynced[at].2;
        Moment {
            calls: [call(events[..done].last()), call(events.get(done))],
            place,
            // Most journals write a transaction in one window, and commit it in the next.
            is_decisive: is_last || place % 2 == 1,
            dirty_files: self.unsynced[done].0.min(FEW),
            has_overwritten: self.unsynced[done].1,
            has_rash_promise: self.reads_marks && (done..done_at_end).any(is_rash),
            is_in_order: self.run.facts.timing == Timing::InOrder,
        }
    }
}

/// A run, a role and a moment. The writes of a workload's own sync are much the same in all runs.
type Kind = (Option<usize>, Role, Moment);

pub struct Queue {
    /// By their turns, and then in the order of their arrival.
    ranked: BTreeMap<(u64, usize), Task>,
    /// Those that came since the last was taken, and are not the first of their kinds.
    repeats: Vec<(Task, Kind)>,
    counts: HashMap<Kind, u64>,
    arrivals: usize,
    random: Pcg64,
}

impl Queue {
    pub fn new(seed: u64) -> Self {
        Self {
            ranked: BTreeMap::new(),
            repeats: Vec::new(),
            counts: HashMap::new(),
            arrivals: 0,
            random: Pcg64::seed_from_u64(seed),
        }
    }

    pub fn len(&self) -> usize {
        self.ranked.len() + self.repeats.len()
    }

    /// The first state of a kind is the simplest to explain. The seed orders the others.
    pub fn push(&mut self, task: Task, role: Role, moment: &Moment) {
        let is_sync = matches!(moment.calls[1], Some((CallKind::Sync, _)));
        let kind = ((!is_sync).then_some(task.run), role, moment.clone());
        match self.counts.contains_key(&kind) {
            true => self.repeats.push((task, kind)),
            false => self.rank(task, kind),
        }
    }

    pub fn pop(&mut self) -> Option<Task> {
        shuffle(&mut self.random, &mut self.repeats);
        while let Some((task, kind)) = self.repeats.pop() {
            self.rank(task, kind);
        }
        Some(self.ranked.pop_first()?.1)
    }

    fn rank(&mut self, task: Task, kind: Kind) {
        let weight = kind.2.weight(kind.1);
        let count = self.counts.entry(kind).or_default();
        (*count, self.arrivals) = (*count + 1, self.arrivals + 1);
        self.ranked.insert((weight * *count, self.arrivals), task);
    }
}
