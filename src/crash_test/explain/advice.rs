//! Words the change to a program that a diagnosis calls for.

use super::diagnose::Diagnosis;
use super::{FileReport, Fix, save_style};
use crate::crash_test::FailureGroup;
use crate::crash_test::model::{Cut, Effect};
use crate::crash_test::record::Run;
use crate::crash_test::trace::{Call, CallKind, Event};
use crate::protocol::shapes::Shapes;

pub struct Advice {
    /// The position of the run that it is worded from.
    pub run: usize,
    /// It is empty where the calls do not tell what would help.
    pub fix: Vec<Fix>,
    /// The calls that it is about.
    pub calls: Vec<Call>,
    /// How many more times the workload needs the same sync.
    pub repeats: usize,
    /// The folder is bad with nothing lost.
    pub is_unfinished: bool,
}

impl Advice {
    /// Puts it into `told`, a state of the run at `run`, whose temporary files have other names.
    pub fn give(&self, told: &mut FailureGroup, runs: &[Run], run: usize, shapes: &Shapes) {
        (told.fix, told.fix_calls) = (self.fix.clone(), self.calls.clone());
        told.fix_repeats = self.repeats;
        let [own, other] = [self.run, run].map(|run| &runs[run].facts.events);
        let paths = told.fix.iter_mut().flat_map(Fix::paths_mut);
        for path in paths.chain(told.fix_calls.iter_mut().flat_map(Call::paths_mut)) {
            if let Some(counterpart) = shapes.counterpart(path, own, other) {
                *path = counterpart.to_owned();
            }
        }
    }

    /// Equal for two pieces of advice that a program would follow with one change.
    pub fn place(&self, shapes: &Shapes) -> String {
        let line = self.calls.last().and_then(|call| call.frames.first());
        match self.fix.first() {
            Some(Fix::SyncFile { path, before } | Fix::SyncFolder { path, before, .. }) => {
                let line = line.filter(|_| before.call().is_some());
                format!(
                    "{} {} {line:?}",
                    shapes.of_text(path),
                    shapes.of_event(before)
                )
            }
            Some(Fix::Replace { path }) => format!("replace {}", shapes.of_text(path)),
            Some(Fix::SkipTornEnd { path }) => format!("skip {}", shapes.of_text(path)),
            _ => format!(
                "{:?} {line:?}",
                self.calls.last().map(|call| shapes.of_call(call))
            ),
        }
    }
}

/// `cut` is the simplest state that fails, and `files` are its files.
pub fn advise(
    runs: &[Run],
    run: usize,
    diagnosis: &Diagnosis,
    cut: &Cut,
    files: &[FileReport],
) -> Advice {
    let (model, events) = (runs[run].modelled(), &runs[run].facts.events);
    let last = events[..cut.events].last();
    let (mut fix, mut calls) = (
        Vec::new(),
        Vec::from_iter(last.and_then(Event::call).cloned()),
    );
    match (diagnosis, last, calls.first()) {
        (&Diagnosis::Unsynced { step }, Some(before), _) => {
            let (step, before) = (&model.steps[step], before.clone());
            let path = model.path_of(step.node, cut.events - 1);
            let after = events[step.event].call().cloned().unwrap_or_default();
            calls.insert(0, after.clone());
            fix.push(match step.effect {
                Effect::Names => Fix::SyncFolder {
                    path,
                    after,
                    before,
                },
                _ => Fix::SyncFile { path, before },
            });
        }
        (Diagnosis::Torn, _, Some(call)) => fix.extend(for_part_of(call, events)),
        (Diagnosis::Unfinished, _, Some(call)) => {
            fix.extend(for_unfinished(call, &events[cut.events..], events, files));
            fix.push(Fix::NotAtomic {
                after: call.clone(),
            });
        }
        _ => {}
    }
    let is_unfinished = matches!(diagnosis, Diagnosis::Unfinished);
    Advice {
        run,
        fix,
        calls,
        repeats: 0,
        is_unfinished,
    }
}

/// What helps where a file is found with only a part of what was written to it.
fn for_part_of(call: &Call, events: &[Event]) -> Option<Fix> {
    let path = call.path.clone();
    if call.operation == CallKind::Write && !call.overwrites && save_style::is_log(&path, events) {
        return Some(Fix::SkipTornEnd { path });
    }
    // With a journal, writing in place is the plan, and how the repair works cannot be seen here.
    let has_journal = save_style::journal_of(&path, events).is_some();
    (!has_journal).then_some(Fix::Replace { path })
}

fn for_unfinished(
    call: &Call,
    later: &[Event],
    all: &[Event],
    files: &[FileReport],
) -> Option<Fix> {
    let own = later
        .iter()
        .filter_map(Event::call)
        .filter(|other| other.new_path() == call.path);
    let mut own = own.map(|other| other.operation).peekable();
    let next = own.peek().copied();
    let is_cut_next = own.find(|&next| next != CallKind::Sync) == Some(CallKind::Truncate);
    let is_damaged = |file: &FileReport| file.path == call.path && file.condition.is_damage();
    let path = call.path.clone();
    match (call.operation, next) {
        (CallKind::Rename | CallKind::Remove, Some(CallKind::Create))
        | (CallKind::Create | CallKind::Truncate, Some(_)) => Some(Fix::Replace { path }),
        (CallKind::Write, Some(CallKind::Write)) if files.iter().any(is_damaged) => {
            for_part_of(call, all)
        }
        // The old end is still behind the new contents.
        (CallKind::Write, _) if call.overwrites && is_cut_next => for_part_of(call, all),
        _ => None,
    }
}
