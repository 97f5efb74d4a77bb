//! Names each event by the place in the workload that it comes from, in words that hold in another
//! run and after a rebuild.
//!
//! Such a *site* is the event's shape and the functions that led to it. Lines are left out, so where
//! one function has several such calls, they are numbered as they first come.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use super::Event;
use crate::crash_test::record::Run;
use crate::protocol::shapes::{OUTPUT_SHAPE, Shapes, is_in_word, plain_word};
use crate::protocol::stack::Frame;

impl Shapes {
    /// A word lasts if two runs have it. A restart may pass on a word of the run that crashed.
    pub fn of_runs(runs: &[Run]) -> Self {
        let mut counts = BTreeMap::<String, [usize; 2]>::new();
        for run in runs {
            let mut words = BTreeSet::new();
            for event in &run.facts.events {
                let paths = event.call().map(|call| [&call.path, call.new_path()]);
                let texts = paths.into_iter().flatten().chain(event.mark());
                words.extend(texts.flat_map(|text| text.split(|letter| !is_in_word(letter))));
            }
            for word in BTreeSet::from_iter(words.into_iter().filter_map(plain_word)) {
                counts.entry(word).or_default()[usize::from(run.facts.restart.is_some())] += 1;
            }
        }
        counts.retain(|_, &mut [first, second]| first > 1 || (first == 0 && second > 1));
        let lasting = counts.into_keys().collect();
        Self { lasting }
    }

    /// What another run calls the path that the run with the events `own` calls `path`. Paths of one
    /// shape are paired in the order in which they first come.
    pub fn counterpart<'a>(
        &self,
        path: &str,
        own: &'a [Event],
        other: &'a [Event],
    ) -> Option<&'a str> {
        let shape = self.of_text(path);
        let [own, other] = [own, other].map(|events| {
            let calls = events.iter().filter_map(Event::call);
            let (paths, mut seen) = (
                calls.flat_map(|call| [&call.path, call.new_path()]),
                HashSet::new(),
            );
            Vec::from_iter(paths.filter(|&path| seen.insert(path) && self.of_text(path) == shape))
        });
        let turn = own.iter().position(|&one| one == path)?;
        other.get(turn).copied().filter(|_| !other.contains(&path))
    }

    pub fn of_event(&self, event: &Event) -> String {
        match event {
            Event::Call(call) => self.of_call(call),
            Event::Mark(text) => self.of_mark(text),
            Event::Output(_) => OUTPUT_SHAPE.into(),
            Event::Restart(_) => "restart".into(),
        }
    }
}

/// The site of each event of each run. Only a model's run has any.
pub fn sites(runs: &[Run], shapes: &Shapes) -> Vec<Vec<String>> {
    let mut alike = HashMap::<String, Vec<Vec<u64>>>::new();
    let mut site_of = |event: &Event| {
        let frames = event.call().map_or(&[][..], |call| &call.frames);
        let functions = Vec::from_iter(frames.iter().filter_map(|frame| frame.function.as_deref()));
        let site = match functions.is_empty() {
            true => shapes.of_event(event),
            false => format!("{} in {}", shapes.of_event(event), functions.join(" < ")),
        };
        let line = |frame: &Frame| frame.line.unwrap_or(frame.offset);
        let (lines, known) = (
            frames.iter().map(line).collect(),
            alike.entry(site.clone()).or_default(),
        );
        let position = known
            .iter()
            .position(|other| *other == lines)
            .unwrap_or(known.len());
        known.extend((position == known.len()).then_some(lines));
        match position {
            0 => site,
            _ => format!("{site} ({})", position + 1),
        }
    };
    let events = runs
        .iter()
        .map(|run| run.facts.events.iter().filter(|_| run.model.is_some()));
    events
        .map(|events| events.map(&mut site_of).collect())
        .collect()
}
