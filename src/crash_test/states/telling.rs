//! The states of a recording that are worth a mount.
//!
//! Most writes that can be lost are parts of a journal transaction that has not committed. So each
//! window is looked at in three stages. First come its two ends, with all its writes lost and with
//! none. If the files differ between those, writes are lost one by one. Then the writes whose loss
//! has changed the files are torn. The stages of all windows share one queue, in the order of
//! `rank`, and no state enters it that is known to equal another.

use std::collections::{HashMap, HashSet};

use super::rank::{Moment, Queue, Risks, Role};
use super::window::{Changes, Window};
use super::{MAX_SUBJECTS, Selection, Source, Task};
use crate::crash_test::CrashTest;
use crate::crash_test::record::{Recording, Run};
use crate::crash_test::trace::{Call, Event, Timing};
use crate::writelog::{Loss, State};

pub struct Telling<'a> {
    test: &'a CrashTest,
    runs: &'a [Run],
    /// For each run, its changes from the first that a crash can undo.
    changes: &'a [Option<Changes<'a>>],
    inquiries: Vec<Inquiry<'a>>,
    queue: Queue,
    /// What has been in the queue, each with the digest of its promises.
    planned: HashSet<(Contents, u64)>,
    /// The digests of the files, or `None` where the filesystem did not recover.
    digests: HashMap<Contents, Option<u64>>,
    /// The inquiries that wait for a digest.
    waiting: HashMap<Contents, Vec<usize>>,
    /// A window had too many writes for each to be lost in turn.
    pub has_sampled: bool,
}

/// What the disk holds in a state, whatever its cut.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Contents {
    /// `None` for the disk as the set-up left it, with which every run begins.
    run: Option<usize>,
    last_kept: Option<usize>,
    losses: Vec<Loss>,
}

/// How far the look at one window has come.
struct Inquiry<'a> {
    run: usize,
    window: Window<'a>,
    moment: Moment,
    next_stage: Option<Stage>,
    /// How many digests the next stage still waits for.
    missing: usize,
}

#[derive(Clone, Copy)]
enum Stage {
    Losses,
    Tears,
}

impl<'a> Telling<'a> {
    pub fn new(
        test: &'a CrashTest,
        recording: &'a Recording,
        changes: &'a [Option<Changes<'a>>],
    ) -> Self {
        let mut telling = Self {
            test,
            runs: &recording.runs,
            changes,
            inquiries: Vec::new(),
            queue: Queue::new(test.selection.seed),
            planned: HashSet::new(),
            digests: HashMap::new(),
            waiting: HashMap::new(),
            has_sampled: false,
        };
        for (run, changes) in changes.iter().enumerate() {
            // If the shards have recorded apart, all that this one has is its own.
            let owns = |window: usize| {
                recording.origin.is_sharded || test.selection.shard.owns(run + window)
            };
            if let Some(changes) = changes {
                telling.add_run(run, changes, owns);
            }
        }
        telling
    }

    fn add_run(&mut self, index: usize, changes: &'a Changes<'a>, owns: impl Fn(usize) -> bool) {
        let (run, windows) = (&self.runs[index], changes.windows());
        let risks = Risks::new(run, &windows, self.test.check.is_some());
        if run.has_failed_request() || windows.is_empty() {
            for state in cuts_at_marks(run, changes.start(), &windows) {
                if owns(0) {
                    self.plan(index, state, Role::AllLost, &Moment::default());
                }
            }
            return;
        }
        let goes_inside = self.enters_every_window(run) || run.facts.timing.is_searched_inside();
        // A second crash comes after the first.
        let first = run.first_cut(&Selection::default()).unwrap_or(0);
        let is_late_enough =
            |window: &Window<'_>| run.events_before(window.all_kept().cut) >= first;
        for (number, window) in (0..)
            .zip(windows)
            .filter(|(number, one)| owns(*number) && is_late_enough(one))
        {
            let ends = vec![window.all_lost(), window.all_kept()];
            self.inquiries.push(Inquiry {
                run: index,
                window,
                moment: risks.moment(number),
                next_stage: goes_inside.then_some(Stage::Losses),
                missing: 0,
            });
            self.inquire(self.inquiries.len() - 1, ends);
        }
    }

    /// Whether the filesystem is under test too, so that its own writes must be lost and torn.
    fn enters_every_window(&self, run: &Run) -> bool {
        let has_odd_disk =
            self.test.selection.ignore_flushes || self.test.selection.sector_size.is_some();
        self.test.thorough || has_odd_disk || run.facts.timing == Timing::AsLogged
    }

    fn contents(&self, run: usize, state: &State) -> Contents {
        let start = self.changes[run].as_ref().map_or(0, Changes::start);
        let mut losses = state.losses.clone();
        let changes = self.runs[run].log().changes(start..state.cut);
        let last_kept = changes.map(|(entry, _)| entry).rfind(|&entry| {
            let is_lost = |loss: &mut Loss| loss.entry == entry && !loss.is_torn();
            losses.pop_if(is_lost).is_none()
        });
        let begins_later =
            self.test.selection.after.is_some() || self.runs[run].facts.restart.is_some();
        Contents {
            run: (last_kept.is_some() || begins_later).then_some(run),
            last_kept,
            losses,
        }
    }

    fn digest(&self, run: usize, state: &State) -> Option<u64> {
        *self.digests.get(&self.contents(run, state))?
    }

    /// Queues a state, unless an earlier one has the same disk and the same marks for its check.
    fn plan(&mut self, run: usize, state: State, role: Role, moment: &Moment) -> Contents {
        let contents = self.contents(run, &state);
        let marks = match self.test.check {
            Some(_) => self.runs[run].promises_before(state.cut).digest,
            None => 0,
        };
        // With nothing promised and all lost, the folder is as it was before the window.
        let role = match role {
            Role::AllLost if marks == 0 => Role::EarlyCut,
            other => other,
        };
        if self.planned.insert((contents.clone(), marks)) {
            self.queue.push(Task { run, state }, role, moment);
        }
        contents
    }

    /// Plans the states of one stage of an inquiry.
    fn inquire(&mut self, index: usize, states: Vec<State>) {
        let moment = self.inquiries[index].moment.clone();
        for state in states {
            let Inquiry { run, window, .. } = &self.inquiries[index];
            let role = Role::of(&state, window);
            let contents = self.plan(*run, state, role, &moment);
            if !self.digests.contains_key(&contents) {
                self.waiting.entry(contents).or_default().push(index);
                self.inquiries[index].missing += 1;
            }
        }
        self.advance(index);
    }

    /// Begins the next stage of an inquiry, if that is due.
    fn advance(&mut self, index: usize) {
        let Inquiry { run, missing, .. } = self.inquiries[index];
        let Some(stage) = self.inquiries[index].next_stage.take_if(|_| missing == 0) else {
            return;
        };
        let Inquiry { window, moment, .. } = &self.inquiries[index];
        let always = self.enters_every_window(&self.runs[run]);
        let ends = [window.all_lost(), window.all_kept()];
        let [lost, kept] = ends.each_ref().map(|end| self.digest(run, end));
        // Where a block is written twice, the files can change and change back.
        if lost.is_some() && lost == kept && !always && !window.overlaps() {
            return;
        }
        // A torn overwrite is so often a fault that the longest write does not wait for its stage.
        let longest = (0..window.len()).max_by_key(|&index| window.blocks(index).count());
        let longest = longest.filter(|_| moment.has_overwritten);
        let early_tear = longest.map(|index| (window.entry(index), window.cut_after(index + 1)));
        // Of the states with one disk, the one with the latest cut has promised most.
        let mut seen = HashSet::from(ends.map(|end| self.contents(run, &end)));
        let mut states = window.states_by_rule(self.test.selection.seed);
        states.reverse();
        states.retain(|state| {
            let mut torn = state.losses.iter().filter(|loss| loss.is_torn());
            let is_due = match stage {
                Stage::Losses => torn.all(|loss| early_tear == Some((loss.entry, state.cut))),
                Stage::Tears => torn.any(|loss| always || self.matters(run, window, loss.entry)),
            };
            is_due && seen.insert(self.contents(run, state))
        });
        self.has_sampled |= window.len() > MAX_SUBJECTS;
        if let Stage::Losses = stage {
            self.inquiries[index].next_stage = Some(Stage::Tears);
        }
        self.inquire(index, states);
    }

    /// Whether the files have differed with and without the write at `entry`, or may have.
    fn matters(&self, run: usize, window: &Window<'_>, entry: usize) -> bool {
        let (len, own) = (window.len(), window.index_of(entry));
        let others = (0..len).filter(|&other| other != own);
        let in_order = |issued| window.state(issued, Vec::new());
        let pairs = [
            (in_order(own), in_order(own + 1)),
            (window.state(len, window.lose([own])), window.all_kept()),
            (window.state(len, window.lose(others)), window.all_lost()),
        ];
        pairs.iter().any(|(one, other)| {
            let digest = self.digest(run, one);
            digest.is_none() || digest != self.digest(run, other)
        })
    }
}

impl Source for Telling<'_> {
    fn next(&mut self) -> Option<Task> {
        self.queue.pop()
    }

    fn learn(&mut self, task: &Task, digest: Option<u64>) {
        let contents = self.contents(task.run, &task.state);
        let waiting = self.waiting.remove(&contents);
        self.digests.insert(contents, digest);
        for index in waiting.unwrap_or_default() {
            self.inquiries[index].missing -= 1;
            self.advance(index);
        }
    }

    fn remaining(&self) -> usize {
        self.queue.len()
    }
}

/// The states at each mark after the first call that failed, and at the end.
fn cuts_at_marks(run: &Run, start: usize, windows: &[Window<'_>]) -> Vec<State> {
    let (log, marks) = (run.log(), |state: &State| run.promises_before(state.cut));
    let mut previous = State::new(log, start, Vec::new());
    let mut states = vec![previous.clone()];
    for (number, window) in (1..).zip(windows) {
        let kept = window.all_kept();
        if number == windows.len() || marks(&kept) != marks(&previous) {
            states.extend([window.all_lost(), kept.clone()]);
        }
        previous = kept;
    }
    let is_failure = |event: &Event| event.call().is_some_and(Call::has_failed);
    let failure = run.facts.events.iter().position(is_failure).unwrap_or(0);
    states.retain(|state| run.events_before(state.cut) > failure);
    states.push(State::new(log, log.entries.len(), Vec::new()));
    states
}
