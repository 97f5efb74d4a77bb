//! The causes that a test knows of, and which of them makes a state of the model fail.

use std::collections::HashMap;

use super::cause::{Cause, MissingSync};
use super::diagnose::{Diagnosis, diagnose};
use crate::crash_test::model::{Cut, Durability, Model, Pending};
use crate::crash_test::record::Run;
use crate::crash_test::trace::{CallKind, Event, STORE, sites};
use crate::error::Result;
use crate::protocol::shapes::{AddedSync, Shapes};

/// A write that relies on its own file at more offsets than this is taken to do so at all.
const MAX_OFFSETS: usize = 3;

pub struct Causes<'a> {
    runs: &'a [Run],
    pub shapes: Shapes,
    sites: Vec<Vec<String>>,
    /// The known ones come first.
    pub all: Vec<Entry>,
}

pub struct Entry {
    pub cause: Cause,
    pub is_known: bool,
    /// Whether a state has failed by it.
    pub has_shown: bool,
    /// For a missing sync, what that would do in each model, by the position of the run.
    mends: HashMap<usize, Mend>,
}

struct Mend {
    durability: Durability,
    /// The events before which it syncs, each with a step that this makes durable.
    syncs: Vec<(usize, usize)>,
}

/// The simplest state that fails by one cause.
pub struct Witness {
    pub cut: Cut,
    pub diagnosis: Diagnosis,
}

impl<'a> Causes<'a> {
    pub fn new(runs: &'a [Run], known: Vec<Cause>) -> Self {
        let shapes = Shapes::of_runs(runs);
        let mut causes = Self {
            runs,
            sites: sites(runs, &shapes),
            shapes,
            all: Vec::new(),
        };
        for cause in known {
            causes.add(cause, true);
        }
        causes
    }

    /// Returns its number.
    pub fn add(&mut self, cause: Cause, is_known: bool) -> usize {
        if let Some(number) = self.all.iter().position(|entry| entry.cause == cause) {
            return number;
        }
        let mut mends = HashMap::new();
        if let Cause::Unsynced(sync) = &cause {
            mends.extend(self.models().map(|(run, _)| (run, self.mend_of(sync, run))));
        }
        self.all.push(Entry {
            cause,
            is_known,
            has_shown: false,
            mends,
        });
        self.all.len() - 1
    }

    fn models(&self) -> impl Iterator<Item = (usize, &'a Model)> + use<'a> {
        let runs = self.runs.iter().enumerate();
        runs.filter_map(|(index, run)| Some((index, run.model.as_ref()?)))
    }

    fn mend_of(&self, sync: &MissingSync, run: usize) -> Mend {
        let (model, sites, mut syncs) = (self.runs[run].modelled(), &self.sites[run], Vec::new());
        let durability = model.with_syncs(|event, pending: &Pending| {
            let offset = self.runs[run].facts.events[event]
                .call()
                .map(|call| call.offset);
            if sites[event] != sync.before || sync.offset.is_some_and(|own| offset != Some(own)) {
                return Vec::new();
            }
            let meant_step = |(node, steps): (&u64, &Vec<usize>)| {
                let mut steps = steps.iter().copied();
                let step = steps.rfind(|&step| sites[model.steps[step].event] == sync.after)?;
                (self.shapes.of_text(&model.path_of(*node, event)) == sync.target).then_some(step)
            };
            let steps = Vec::from_iter(pending.iter().filter_map(meant_step));
            syncs.extend(steps.iter().map(|&step| (event, step)));
            steps.iter().map(|&step| model.steps[step].node).collect()
        });
        Mend { durability, syncs }
    }

    /// The durability in a run with the syncs of the chosen causes that have shown.
    pub fn durability(&self, run: usize, is_chosen: impl Fn(usize) -> bool) -> Durability {
        let mut durability = self.runs[run].modelled().durability.clone();
        for (number, entry) in self.all.iter().enumerate() {
            if let Some(mend) = entry
                .mends
                .get(&run)
                .filter(|_| entry.has_shown && is_chosen(number))
            {
                durability.add(&mend.durability);
            }
        }
        durability
    }

    /// The events of a model's run that must wait for a missing sync, each with a step that it covers.
    pub fn places_of(&self, number: usize, run: usize) -> &[(usize, usize)] {
        let mend = self.all[number].mends.get(&run);
        mend.map_or(&[], |mend| &mend.syncs)
    }

    /// The state as it would be without one cause.
    fn mended(&self, number: usize, run: usize, cut: &Cut) -> Cut {
        let (entry, model) = (&self.all[number], self.runs[run].modelled());
        model.keeping(cut, |step| match (&entry.cause, entry.mends.get(&run)) {
            (_, Some(mend)) => !mend.durability.is_pending(step, cut.events),
            (Cause::Torn { call }, _) => {
                let event = model.steps[step].event;
                self.sites[run][event] == *call
                    && model.steps_of(event).any(|one| !cut.lost.contains(&one))
            }
            _ => false,
        })
    }

    /// Finds why a state fails. The known causes are mended first, so that none hides another.
    /// No cut comes before `first`. A cause comes with a witness when it shows for the first time.
    pub fn trace_back(
        &mut self,
        (run, first): (usize, usize),
        mut cut: Cut,
        fails: &mut impl FnMut(&Cut) -> Result<bool>,
    ) -> Result<(usize, Option<Witness>)> {
        let mut culprit = None;
        for number in 0..self.all.len() {
            let mended = self.mended(number, run, &cut);
            if mended != cut && !fails(&mended)? {
                culprit = Some(number);
                break;
            }
            cut = mended;
        }
        if let Some(number) = culprit.filter(|&number| self.all[number].has_shown) {
            return Ok((number, None));
        }
        let (diagnosis, cut) = diagnose(self.runs[run].modelled(), (&cut, first), fails)?;
        let cause =
            culprit.unwrap_or_else(|| self.add(self.cause_of(&diagnosis, run, &cut), false));
        let is_new = !std::mem::replace(&mut self.all[cause].has_shown, true);
        Ok((cause, is_new.then_some(Witness { cut, diagnosis })))
    }

    fn cause_of(&self, diagnosis: &Diagnosis, run: usize, cut: &Cut) -> Cause {
        let (model, last) = (self.runs[run].modelled(), cut.events.saturating_sub(1));
        let site = self.sites[run].get(last).cloned().unwrap_or_default();
        let step = match *diagnosis {
            Diagnosis::Unfinished => return Cause::Unfinished { after: site },
            Diagnosis::Torn => return Cause::Torn { call: site },
            Diagnosis::Unsynced { step } => &model.steps[step],
        };
        let is_on_target = model
            .steps_of(last)
            .any(|own| model.steps[own].node == step.node);
        let call = self.runs[run].facts.events[last].call();
        let overwrite = call.filter(|call| call.operation == CallKind::Write && call.overwrites);
        let mut sync = MissingSync {
            target: self.shapes.of_text(&model.path_of(step.node, last)),
            after: self.sites[run][step.event].clone(),
            before: site,
            offset: overwrite.filter(|_| is_on_target).map(|call| call.offset),
        };
        let is_alike = |entry: &&Entry| match &entry.cause {
            Cause::Unsynced(other) => {
                (&other.target, &other.before) == (&sync.target, &sync.before)
            }
            _ => false,
        };
        if self.all.iter().filter(is_alike).count() >= MAX_OFFSETS {
            sync.offset = None;
        }
        Cause::Unsynced(sync)
    }

    /// For each cause, the one that stands for it: itself, or another whose syncs do its work too.
    pub fn stand_ins(&self) -> Vec<usize> {
        let mut stand_ins: Vec<usize> = (0..self.all.len()).collect();
        let is_new_sync = |entry: &Entry| !entry.is_known && !entry.mends.is_empty();
        for number in (0..self.all.len()).filter(|&number| is_new_sync(&self.all[number])) {
            let does_its_work = |&other: &usize| {
                self.models().all(|(run, _)| {
                    self.durability(run, |one| one == other)
                        == self.durability(run, |one| one == other || one == number)
                })
            };
            let others =
                (0..self.all.len()).filter(|&other| other != number && stand_ins[other] == other);
            if let Some(other) = others
                .filter(|&other| is_new_sync(&self.all[other]))
                .find(does_its_work)
            {
                let own = stand_ins.iter_mut().filter(|stand_in| **stand_in == number);
                own.for_each(|stand_in| *stand_in = other);
            }
        }
        stand_ins
    }

    /// What a guest has to do for one cause, if that is a missing sync. It cannot tell two places
    /// of one shape apart, so it is told their turns, provided that those are the same in each run.
    pub fn added_sync(&self, number: usize) -> Option<AddedSync> {
        let Entry {
            cause: Cause::Unsynced(sync),
            mends,
            ..
        } = &self.all[number]
        else {
            return None;
        };
        let mut firing = self
            .models()
            .filter(|(run, _)| !mends[run].syncs.is_empty());
        let (run, model) = firing.next()?;
        let (events, syncs) = (&self.runs[run].facts.events, &mends[&run].syncs);
        let before = self.shapes.of_event(&events[syncs[0].0]);
        let turns_in = |events: &[Event]| {
            let mut turns = vec![0];
            for event in events {
                let count = event.call().map_or(1, |call| call.count);
                let own = count * u64::from(self.shapes.of_event(event) == before);
                turns.push(turns[turns.len() - 1] + own);
            }
            turns
        };
        let turns = turns_in(events);
        let is_steady = self.runs.iter().all(|other| other.facts.restart.is_none())
            && matches!(&events[syncs[0].0], Event::Mark(_) | Event::Call(_))
            && !before.starts_with(STORE)
            && turns.last() == turns_in(&self.runs[0].facts.events).last();
        Some(AddedSync {
            target: sync.target.clone(),
            is_folder: model.is_folder(model.steps[syncs[0].1].node),
            offset: sync.offset,
            turns: is_steady.then(|| syncs.iter().map(|&(event, _)| turns[event]).collect()),
            before,
        })
    }
}
