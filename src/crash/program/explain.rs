//! Turns failed states into a few failures that a person can read.

use std::collections::HashMap;

use super::CrashTest;
use super::checker::{Checker, Outcome, RunDisk, Verdict};
use super::fix::{self, Clues, pattern};
use super::plan::{Task, Timeline};
use super::recording::Recording;
use super::report::{FailureGroup, FailureKind, StateName, Unsynced};
use super::tree::{self, Tree};
use super::unsynced::Crash;
use crate::error::Result;

const EVENTS_BEFORE: usize = 10;
const EVENTS_AFTER: usize = 3;

/// The states that recovered to one tree, and the simplest of them.
struct Alike<'a> {
    simplicity: Simplicity,
    task: &'a Task,
    verdict: &'a Verdict,
    states: usize,
}

/// The marks, the events, the lost writes, the writes since the last event, and the run: the fewer,
/// the clearer the cause.
type Simplicity = (usize, usize, usize, usize, usize);

pub(super) fn failures(
    test: &CrashTest,
    recording: &Recording,
    timelines: &[Timeline<'_>],
    outcomes: &HashMap<Task, Outcome>,
    checker: &mut Checker<'_>,
) -> Result<Vec<FailureGroup>> {
    let mut failures: Vec<(String, FailureGroup)> = Vec::new();
    for alike in group_by_tree(timelines, outcomes) {
        let timeline = &timelines[alike.task.run];
        let mut found = None;
        if alike.verdict.kind != FailureKind::Filesystem {
            let replay = recording.replay(timeline.run)?;
            let mut disk = RunDisk::new(checker.server(), &replay, timeline)?;
            found = checker.list(&mut disk, &alike.task.state)?.ok();
        }
        let failure = describe(test, timeline, &alike, found.as_ref());
        let cause = match failure.fix.first() {
            Some(fix) => fix.signature(),
            None => pattern(&failure.output),
        };
        match failures.iter_mut().find(|(other, _)| *other == cause) {
            Some((_, simpler)) => simpler.states += failure.states,
            None => failures.push((cause, failure)),
        }
    }
    Ok(failures.into_iter().map(|(_, failure)| failure).collect())
}

/// The simplest group comes first.
fn group_by_tree<'a>(
    timelines: &[Timeline<'_>],
    outcomes: &'a HashMap<Task, Outcome>,
) -> Vec<Alike<'a>> {
    let mut groups: HashMap<Option<u64>, Alike> = HashMap::new();
    for (task, outcome) in outcomes {
        let Some(verdict) = outcome.failure.as_deref() else {
            continue;
        };
        let timeline = &timelines[task.run];
        let (done, losses) = (timeline.done(&task.state), task.state.losses.len());
        let marks = timeline.marks(done).count();
        let this = Alike {
            simplicity: (
                marks,
                done,
                losses,
                timeline.entries_since_event(&task.state),
                task.run,
            ),
            task,
            verdict,
            states: 0,
        };
        let group = groups.entry(outcome.digest).or_insert(Alike { ..this });
        let states = group.states + 1;
        if this.simplicity < group.simplicity {
            *group = this;
        }
        group.states = states;
    }
    let mut groups: Vec<Alike> = groups.into_values().collect();
    groups.sort_by_key(|group| group.simplicity);
    groups
}

fn describe(
    test: &CrashTest,
    timeline: &Timeline<'_>,
    alike: &Alike<'_>,
    found: Option<&Tree>,
) -> FailureGroup {
    let (state, events) = (&alike.task.state, &timeline.events);
    let done = timeline.done(state);
    let mut failure = FailureGroup {
        kind: alike.verdict.kind,
        output: alike.verdict.output.clone(),
        states: alike.states,
        state: StateName {
            run: Some(timeline.run.number),
            state: state.clone(),
        },
        schedule: timeline.run.schedule.clone(),
        lost_writes: state.losses.len(),
        cut: done,
        events_before: events[done.saturating_sub(EVENTS_BEFORE)..done].to_vec(),
        events_after: events[done..].iter().take(EVENTS_AFTER).cloned().collect(),
        marks: timeline.marks(done).map(str::to_owned).collect(),
        files: Vec::new(),
        unsynced: Vec::new(),
        fix: Vec::new(),
    };
    let Some(found) = found else {
        return failure;
    };
    let crash = Crash {
        schedule: &timeline.run.schedule,
        events,
        done,
        lost_writes: !state.losses.is_empty(),
        before: &timeline.before,
        after: &timeline.after,
        found,
    };
    let dirty = crash.dirty();
    let clues = Clues {
        output: &alike.verdict.output,
        is_default: test.check.is_none(),
    };
    // A check that hangs waits for something, and the calls do not tell for what.
    if failure.kind != FailureKind::CheckTimedOut {
        failure.fix = fix::suggest(&crash, &dirty, &clues);
    }
    failure.files = tree::compare(found, crash.before, crash.after);
    let data = dirty.files.into_iter().map(|file| Unsynced::Data {
        path: file.path,
        bytes: file.bytes,
        lost: file.is_lost,
    });
    let names = dirty.names.iter().map(|name| Unsynced::Name {
        call: crash.call(name.event).clone(),
        lost: name.is_lost,
    });
    failure.unsynced = data.chain(names).collect();
    failure
}
