//! Turns failed states into a few failures that a person can read.
//!
//! | file | job |
//! |---|---|
//! | `findings` | take in each failed state, and group them |
//! | `files` | compare what a crash left with the folder before and after the workload |
//! | `probe` | look at states of the model, and find the one that is like a real state |
//! | `diagnose` | find which loss makes such a state fail, and what relies on it |
//! | `cause`, `causes` | name that, so that it is known again and can be ruled out |
//! | `advice`, `fix` | word the change that would help |
//! | `unsynced`, `guess` | what the calls alone suggest, for a state that the model does not explain |
//! | `save_style` | tell a log and a journalled file from a plain one |

mod advice;
pub mod cause;
mod causes;
pub mod diagnose;
mod files;
pub mod findings;
mod fix;
pub mod guess;
mod probe;
pub mod save_style;
pub mod unsynced;

use std::collections::BTreeMap;

pub use files::{Condition, FileReport};
pub use fix::Fix;

use super::judge::Verdict;
use super::model::{Cut, Effect};
use super::record::Run;
use super::report::Fate;
use super::trace::CallKind;
use super::{CrashTest, FailureGroup, StateName, Unsynced};
use crate::writelog::State;
use guess::Clues;
use unsynced::Crash;

const EVENTS_BEFORE: usize = 10;
const EVENTS_AFTER: usize = 3;

/// What is known of a failure without a look at its files. It stands for so many `states`.
pub fn describe(run: &Run, state: &State, verdict: &Verdict, states: usize) -> FailureGroup {
    let (events, done) = (&run.facts.events, run.events_before(state.cut));
    FailureGroup {
        kind: verdict.kind,
        output: verdict.output.clone(),
        states,
        state: StateName::of(run, state),
        schedule: run.facts.timing.clone(),
        lost_writes: if run.model.is_some() {
            0
        } else {
            state.losses.len()
        },
        cut: done,
        events_before: events[done.saturating_sub(EVENTS_BEFORE)..done].to_vec(),
        events_after: events[done..].iter().take(EVENTS_AFTER).cloned().collect(),
        marks: run.marks_before(state.cut).map(str::to_owned).collect(),
        files: Vec::new(),
        unsynced: Vec::new(),
        fix: Vec::new(),
        fix_repeats: 0,
        fix_is_tried: false,
        fix_calls: Vec::new(),
        causes: Vec::new(),
        repeat: None,
        shell: None,
        image: None,
        on_the_disk: String::new(),
        events: Vec::new(),
        fates: Vec::new(),
    }
}

/// Adds what the calls and the files of a real state suggest.
fn add_guesses(failure: &mut FailureGroup, crash: &Crash<'_>, test: &CrashTest) {
    let (dirty, output, is_default) = (crash.dirty(), &failure.output, test.check.is_none());
    if failure.kind.is_diagnosed() {
        failure.fix = guess::suggest(crash, &dirty, &Clues { output, is_default });
        failure.fix_calls = failure.fix.iter().flat_map(Fix::calls).cloned().collect();
        failure.fix_calls.dedup();
    }
    failure.files = files::compare(crash.found, crash.before, crash.after);
    let fate = |is_lost: bool| if is_lost { Fate::Lost } else { Fate::Kept };
    for file in dirty.files {
        failure
            .fates
            .extend(file.writes.iter().map(|&event| (event, fate(file.is_lost))));
        let (path, bytes, lost) = (file.path, file.bytes, file.is_lost);
        failure.unsynced.push(Unsynced::Data { path, bytes, lost });
    }
    for change in dirty.truncations.iter().chain(&dirty.names) {
        let (call, lost) = (crash.call(change.event).clone(), change.is_lost);
        failure.fates.push((change.event, fate(lost)));
        failure.unsynced.push(Unsynced::of_call(call, lost));
    }
    failure.fates.sort_by_key(|&(event, _)| event);
}

/// Adds what a state of the model has kept and lost.
fn describe_losses(failure: &mut FailureGroup, run: &Run, cut: &Cut) {
    let (model, mut data) = (run.modelled(), BTreeMap::<(u64, bool), u64>::new());
    let pending = model.pending(&model.durability, cut.events);
    for steps in pending.chunk_by(|&one, &next| model.steps[one].event == model.steps[next].event) {
        let (first, lost) = (
            &model.steps[steps[0]],
            steps.iter().filter(|step| cut.lost.contains(step)),
        );
        let fate = match lost.count() {
            0 => Fate::Kept,
            count if count == steps.len() => Fate::Lost,
            _ => Fate::Torn,
        };
        failure.fates.push((first.event, fate));
        let call = run.facts.events[first.event]
            .call()
            .cloned()
            .unwrap_or_default();
        if call.operation != CallKind::Write {
            failure
                .unsynced
                .push(Unsynced::of_call(call, fate != Fate::Kept));
            continue;
        }
        let length = |&step: &usize| match &model.steps[step].effect {
            Effect::Data(piece) => piece.length,
            _ => 0,
        };
        *data.entry((first.node, fate != Fate::Kept)).or_default() +=
            steps.iter().map(length).sum::<u64>();
    }
    let data = data
        .into_iter()
        .map(|((node, lost), bytes)| Unsynced::Data {
            path: model.path_of(node, cut.events),
            bytes,
            lost,
        });
    failure.unsynced.splice(0..0, data);
}
