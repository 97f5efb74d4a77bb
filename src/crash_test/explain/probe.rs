//! Looks at chosen states of one model, apart from the search.

use std::cmp::Reverse;
use std::collections::{BTreeSet, HashMap};

use super::files::{FileReport, compare};
use crate::crash_test::judge::folder::FolderJudge;
use crate::crash_test::judge::{Failure, Judge};
use crate::crash_test::model::{Cut, Effect};
use crate::crash_test::record::Run;
use crate::crash_test::states::{Task, hash, states_at};
use crate::crash_test::trace::{Event, Listing, STORE};
use crate::error::Result;
use crate::protocol::shapes::Shapes;

/// Of the states that are most like a real one, so many are checked.
const TRIES: usize = 4;

pub struct Probe<'a, 'b, 'c> {
    judge: &'c mut FolderJudge<'a, 'b>,
    index: usize,
    run: &'a Run,
    listings: &'c mut HashMap<u64, Listing>,
}

impl<'a, 'b, 'c> Probe<'a, 'b, 'c> {
    /// `index` is the position of the model's run.
    pub fn new(
        judge: &'c mut FolderJudge<'a, 'b>,
        index: usize,
        listings: &'c mut HashMap<u64, Listing>,
    ) -> Self {
        let run = &judge.0.runs[index];
        Self {
            judge,
            index,
            run,
            listings,
        }
    }

    fn task(&self, cut: &Cut) -> Task {
        let (run, state) = (self.index, self.run.modelled().state_of(cut));
        Task { run, state }
    }

    pub fn check(&mut self, cut: &Cut) -> Result<Failure> {
        Ok(self.judge.judge(&self.task(cut))?.failure)
    }

    /// How the files of a state differ from those before and after the workload.
    pub fn files(&mut self, cut: &Cut) -> Result<Vec<FileReport>> {
        let key = hash((self.index, self.run.modelled().edits(cut)));
        if !self.listings.contains_key(&key) {
            let listing = self.judge.0.list(&self.task(cut))?;
            self.listings.insert(key, listing.unwrap_or_default());
        }
        let knowledge = self.judge.1;
        Ok(compare(
            &self.listings[&key],
            &knowledge.before,
            &knowledge.after[self.index],
        ))
    }

    /// The failing state that is most like a real one, whose run had come to the end of `events`.
    /// `found` has the real state's files, and `after` those at the end of its run.
    pub fn most_like(
        &mut self,
        events: &[Event],
        (found, after): (&Listing, &Listing),
        shapes: &Shapes,
    ) -> Result<Option<Cut>> {
        let looks = |files: Vec<FileReport>| {
            let look = |file: FileReport| (shapes.of_text(&file.path), file.condition, file.size);
            BTreeSet::from_iter(files.into_iter().map(look))
        };
        let wanted = looks(compare(found, &self.judge.1.before, after));
        let (model, mut others, mut milder) = (self.run.modelled(), Vec::new(), Vec::new());
        for cut in self.cuts_like(events, shapes) {
            for state in states_at(model, &model.durability, cut) {
                let own = looks(self.files(&state)?);
                let same_conditions = own.iter().filter(|one| {
                    wanted
                        .iter()
                        .any(|other| (&one.0, one.1) == (&other.0, other.1))
                });
                let unlike =
                    own.len() + wanted.len() - 2 * same_conditions.count().min(wanted.len());
                if own == wanted && self.check(&state)?.is_some() {
                    return Ok(Some(state));
                } else if own != wanted {
                    others.push((unlike, Reverse(own.intersection(&wanted).count()), state));
                }
            }
            // A real state often has more damage than the check minds. These have one part of it.
            let damaged = wanted.iter().filter(|look| look.1.is_damage());
            for (shape, condition, _) in damaged.take(TRIES) {
                for state in self.states_that_damage(shape, cut, shapes) {
                    let own = looks(self.files(&state)?);
                    let is_alike = own.iter().any(|one| (&one.0, &one.1) == (shape, condition));
                    milder.extend((is_alike && !milder.contains(&state)).then_some(state));
                }
            }
        }
        others.sort_by_key(|&(unlike, shared, _)| (unlike, shared));
        let others = others.into_iter().take(TRIES).map(|(.., state)| state);
        for state in others.chain(milder.into_iter().take(2 * TRIES)) {
            if self.check(&state)?.is_some() {
                return Ok(Some(state));
            }
        }
        Ok(None)
    }

    /// The states that lose what is unsynced in the files whose paths have this shape: all of it, or
    /// all but their sizes.
    fn states_that_damage(&self, shape: &str, cut: usize, shapes: &Shapes) -> [Cut; 2] {
        let (model, mut is_meant) = (self.run.modelled(), HashMap::new());
        let mut steps = model.pending(&model.durability, cut);
        steps.retain(|&step| {
            let node = model.steps[step].node;
            *is_meant
                .entry(node)
                .or_insert_with(|| shapes.of_text(&model.path_of(node, cut)) == shape)
        });
        let is_data = |step: &usize| matches!(model.steps[*step].effect, Effect::Data(_));
        let data = model.losing(cut, steps.iter().copied().filter(is_data));
        [model.losing(cut, steps), data]
    }

    /// The cut after the same call as the last of `events`, and those up to the end of the next,
    /// which may have been under way. Only the model's run has stores among its calls.
    fn cuts_like(&self, events: &[Event], shapes: &Shapes) -> Vec<usize> {
        const MAX_STORES: usize = 8;
        let (own, mut cut) = (&self.run.facts.events, 0);
        if let Some(shape) = events.last().map(|last| shapes.of_event(last)) {
            let is_alike = |event: &Event| shapes.of_event(event) == shape;
            let turn = events.iter().filter(|event| is_alike(event)).count();
            let places = (1..).zip(own).filter(|(_, event)| is_alike(event));
            match places.take(turn).last() {
                Some((place, _)) => cut = place,
                None => return Vec::new(),
            }
        }
        let is_store = |event: &&Event| event.call().is_some_and(|call| call.name == STORE);
        let stores = own[cut..].iter().take_while(is_store).count();
        let is_call = own
            .get(cut + stores)
            .is_some_and(|event| event.call().is_some());
        let last = cut + stores + usize::from(is_call);
        (cut..=last)
            .skip(stores.saturating_sub(MAX_STORES))
            .collect()
    }
}
