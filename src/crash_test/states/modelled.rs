//! The states of the model that are worth a check.
//!
//! At each cut one unsynced thing is lost and the rest kept, and the reverse. A thing is a file, a
//! folder or a call. Writes of several pages are torn too, the last one also while other files are
//! lost. Where there are many things, only a few have their turn at each cut, so that the states grow
//! no faster than the calls.

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use super::{Source, Task};
use crate::crash_test::CrashTest;
use crate::crash_test::judge::folder::context_of;
use crate::crash_test::model::{Cut, Durability, Effect, Model};
use crate::crash_test::record::{Recording, Run};
use crate::crash_test::trace::{Event, pattern};

/// Up to so many files, and so many calls, all have their turn at each cut.
const FEW: usize = 8;
/// About so many states are new at a cut.
const STATES_AT_A_CUT: usize = 3;

pub struct Modelled<'a> {
    test: &'a CrashTest,
    runs: &'a [Run],
    /// By the position of the run. A fix that is found rules states out.
    pub durability: HashMap<usize, Durability>,
    /// Each is a run and a number of events.
    cuts: VecDeque<(usize, usize)>,
    /// The states of the cut that has its turn.
    ready: VecDeque<Task>,
    seen: HashSet<u64>,
}

impl<'a> Modelled<'a> {
    /// `chosen` has the positions of the runs.
    pub fn new(test: &'a CrashTest, recording: &'a Recording, chosen: &[usize]) -> Self {
        let (runs, mut durability) = (&recording.runs, HashMap::new());
        let (mut cuts, mut turns) = (Vec::new(), HashMap::<u64, usize>::new());
        for &index in chosen {
            let (run, model) = (&runs[index], runs[index].modelled());
            durability.insert(index, model.durability.clone());
            let first = run.first_cut(&test.selection).unwrap_or(usize::MAX);
            for (cut, kind) in kinds_of_cuts(&run.facts.events, model).skip(first) {
                if recording.origin.is_sharded || test.selection.shard.owns(cut) {
                    let turn = turns.entry(kind).or_default();
                    cuts.push((*turn, index, cut));
                    *turn += 1;
                }
            }
        }
        cuts.sort_unstable();
        let mut modelled = Self {
            test,
            runs,
            durability,
            cuts: cuts.into_iter().map(|(_, run, cut)| (run, cut)).collect(),
            ready: VecDeque::new(),
            seen: HashSet::new(),
        };
        modelled.fill();
        modelled
    }

    pub fn leave_out(&mut self, run: usize) {
        self.cuts.retain(|&(other, _)| other != run);
        self.ready.retain(|task| task.run != run);
        self.fill();
    }

    fn fill(&mut self) {
        while self.ready.is_empty()
            && let Some((index, events)) = self.cuts.pop_front()
        {
            let (run, model) = (&self.runs[index], self.runs[index].modelled());
            let context = context_of(self.test, self.runs, index, events);
            for cut in states_at(model, &self.durability[&index], events) {
                if self
                    .seen
                    .insert(hash((run.facts.number, context, model.edits(&cut))))
                {
                    let state = model.state_of(&cut);
                    self.ready.push_back(Task { run: index, state });
                }
            }
        }
    }
}

impl Source for Modelled<'_> {
    fn next(&mut self) -> Option<Task> {
        let task = self.ready.pop_front();
        self.fill();
        task
    }

    fn remaining(&self) -> usize {
        self.ready.len()
    }

    fn expected(&self) -> usize {
        self.ready.len() + STATES_AT_A_CUT * self.cuts.len()
    }
}

pub fn hash(value: impl std::hash::Hash) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(value)
}

/// Each cut with its kind: what its last event is like, and what the unsynced ones are like. Every
/// kind has its turn before any has a second, so a fault in one round of a long loop comes early.
fn kinds_of_cuts(events: &[Event], model: &Model) -> impl Iterator<Item = (usize, u64)> {
    let like = |event: &Event| {
        hash(
            event
                .call()
                .map(|call| (call.operation, pattern(call.new_path()))),
        )
    };
    let likes: Vec<u64> = events.iter().map(like).collect();
    let mut unsynced = BTreeMap::<u64, Vec<usize>>::new();
    (0..=events.len()).map(move |cut| {
        let last = cut.checked_sub(1);
        if let Some(last) = last {
            unsynced
                .entry(likes[last])
                .or_default()
                .extend(model.steps_of(last));
        }
        unsynced.retain(|_, steps| {
            while steps
                .pop_if(|step| !model.durability.is_pending(*step, cut))
                .is_some()
            {}
            !steps.is_empty()
        });
        let kinds = Vec::from_iter(unsynced.keys().take(4 * FEW));
        (cut, hash((last.map(|last| likes[last]), kinds)))
    })
}

/// The simplest come first.
pub fn states_at(model: &Model, durability: &Durability, events: usize) -> Vec<Cut> {
    let pending = model.pending(durability, events);
    let effect = |step: usize| &model.steps[step].effect;
    let is_data = |step: &usize| matches!(effect(*step), Effect::Data(_));
    let all_lost = model.losing(events, pending.iter().copied());
    let mut states = vec![Cut::with_nothing_lost(events)];
    let mut add_thing = |steps: &[usize]| {
        states.push(model.losing(events, steps.iter().copied()));
        // The size has run ahead of the data.
        states.push(model.losing(events, steps.iter().copied().filter(is_data)));
        states.push(model.keeping(&all_lost, |step| steps.binary_search(&step).is_ok()));
    };

    let mut by_node = BTreeMap::<u64, Vec<usize>>::new();
    for &step in &pending {
        by_node
            .entry(model.steps[step].node)
            .or_default()
            .push(step);
    }
    let mut nodes: Vec<&[usize]> = by_node.values().map(Vec::as_slice).collect();
    nodes.sort_by_key(|steps| steps.last());
    let event_of = |step: &usize| model.steps[*step].event;
    let calls: Vec<&[usize]> = pending
        .chunk_by(|a, b| event_of(a) == event_of(b))
        .collect();
    for things in [&nodes, &calls] {
        in_turn(things, events).for_each(&mut add_thing);
    }
    let (names, contents): (Vec<usize>, Vec<usize>) = pending
        .iter()
        .partition(|&&step| matches!(effect(step), Effect::Names));
    for steps in [&names, &contents, &pending] {
        add_thing(steps);
    }

    for steps in in_turn(&calls, events) {
        let pages: Vec<usize> = steps.iter().copied().filter(is_data).collect();
        let [first, .., last] = pages[..] else {
            continue;
        };
        states.extend([first, last].map(|page| model.losing(events, [page])));
        if event_of(&first) + 1 < events {
            continue;
        }
        for page in [first, pages[pages.len() / 2], last] {
            states.push(model.losing(events, [page]));
            states.push(model.losing(events, pages.iter().copied().filter(|&other| other != page)));
            states.push(model.losing(events, steps.iter().copied().filter(|&step| step >= page)));
        }
        // A journal is missed only when the write that it guards is torn.
        let is_other = |step: &usize| model.steps[*step].node != model.steps[first].node;
        for others in in_turn(&nodes, events).chain([&pending[..]]) {
            let others = others.iter().copied().filter(is_other);
            states.extend(
                [first, last].map(|page| model.losing(events, others.clone().chain([page]))),
            );
        }
    }
    let mut seen = HashSet::new();
    states.retain(|state| seen.insert(hash(state)));
    states
}

/// All of a few things. Of more, the latest ones, the oldest, and some others that move with the cut.
fn in_turn<'a>(things: &[&'a [usize]], cut: usize) -> impl Iterator<Item = &'a [usize]> {
    let count = things.len();
    let chosen: Vec<usize> = match count {
        ..=FEW => (0..count).rev().collect(),
        _ => vec![
            count - 1,
            count - 2,
            0,
            cut % count,
            hash(cut) as usize % count,
        ],
    };
    chosen.into_iter().map(|index| things[index])
}
