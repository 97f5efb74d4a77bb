//! Tries the check where no crash is involved, so that a mistake in the test is not taken for a
//! fault of the program, and a check that sees nothing is not taken for a pass.

use super::CrashTest;
use super::atomic_save::AtomicSave;
use super::call::{CallKind, END_MARK};
use super::checker::{Checker, RunDisk, Verdict, Verdicts};
use super::guest::quote_output;
use super::plan::Timeline;
use super::recording::{Recording, Run};
use super::report::FailureKind;
use super::schedule::Schedule;
use crate::crash::State;
use crate::error::{Error, Result};

/// Fills in the trees of the timelines, and returns the warnings.
pub(super) fn run(
    test: &CrashTest,
    recording: &Recording,
    timelines: &mut [Timeline<'_>],
    checker: &mut Checker<'_>,
) -> Result<Vec<String>> {
    let replay = recording.replay(timelines[0].run)?;
    let log = replay.log();
    let start = State::at(timelines[0].start);
    let end = State::at(log.entries.len());

    let mut disk = RunDisk::new(checker.server(), &replay, &timelines[0])?;
    let mut list = |state: &State, moment: &str| {
        checker.list(&mut disk, state)?.map_err(|cause| {
            let name = test.filesystem_name();
            Error::invalid_input(format!("the disk holds no sound {name} {moment}\n{cause}"))
        })
    };
    let before = match (&recording.index.before, &test.after) {
        (Some(before), None) => before.clone(),
        _ => list(
            &start,
            "where the test begins; skip its making with --after MARK",
        )?,
    };
    let after = match &timelines[0].run.after {
        Some(after) => after.clone(),
        None => list(&end, "at the end of the log")?,
    };
    drop(disk);
    for timeline in timelines.iter_mut() {
        timeline.before = before.clone();
        timeline.after = timeline.run.after.as_ref().unwrap_or(&after).clone();
    }

    let first = &timelines[0];
    let mut disk = RunDisk::new(checker.server(), &replay, first)?;
    for (state, is_end) in [(&end, true), (&start, false)] {
        let outcome = checker.judge(&mut disk, state, &Verdicts::default())?;
        if let Some(verdict) = outcome.failure {
            return Err(Error::invalid_input(unsound(test, &verdict, first, is_end)));
        }
    }
    let mut warnings = warnings_about(test, recording);
    if test.check.is_none() {
        if AtomicSave::new(&before, &after, &first.run.calls).is_idle() {
            warnings.push(
                "the default check has nothing to look at: the workload changes no file that \
                 --setup made, and renames no new file into place; give --check"
                    .into(),
            );
        }
    } else if test.only.is_none() && checker.passes_without_files(&mut disk, &end)? {
        warnings.push(format!(
            "the check also passes on an empty folder, so it would not notice if all were lost; \
             it can ask for more once $RADIXBLK_MARKS holds the mark \"{END_MARK}\""
        ));
    }
    Ok(warnings)
}

fn unsound(test: &CrashTest, verdict: &Verdict, timeline: &Timeline<'_>, is_end: bool) -> String {
    let moment = match is_end {
        true => "after the workload",
        false => "before the workload",
    };
    let mut text = match verdict.kind {
        FailureKind::Check { status } => {
            format!("the check fails with no crash at all: status {status} {moment}")
        }
        FailureKind::CheckTimedOut => {
            let limit = test.timeout;
            format!("the check takes over {limit:?} with no crash at all, {moment} (see --timeout)")
        }
        _ => format!("the disk cannot be used {moment}, with no crash at all"),
    };
    text += &quote_output(&verdict.output, test);
    if verdict.kind == FailureKind::Filesystem {
        return text;
    }
    if !is_end {
        return text
            + "\nThe power can fail before the workload has done anything, so the check must \
               accept the folder as --setup leaves it.";
    }
    text += "\nThe check starts in the folder, and sees nothing else that the set-up or the \
             workload wrote.";
    let marks: Vec<&str> = timeline.marks(timeline.events.len()).collect();
    if let [.., last_own, END_MARK] = marks[..] {
        text += &format!(" The last lines of $RADIXBLK_MARKS are {last_own:?} and {END_MARK:?}.");
    }
    text
}

fn warnings_about(test: &CrashTest, recording: &Recording) -> Vec<String> {
    let mut warnings = Vec::new();
    for (schedule, cause) in &recording.index.skipped {
        warnings.push(format!("one timing was not tried ({schedule}): {cause}"));
    }
    let runs = &recording.index.runs;
    if let Some(call) = runs[0]
        .calls
        .iter()
        .find(|call| call.operation == CallKind::Opaque)
    {
        warnings.push(format!(
            "the workload uses {}, whose requests are not seen one by one: fewer timings are \
             tried, and a report cannot name them",
            call.name
        ));
    }
    let is_short = |run: &&Run| {
        !matches!(run.schedule, Schedule::Failing { .. })
            && run.calls.len() < runs[0].calls.len() / 2
    };
    if let Some(run) = runs.iter().find(is_short) {
        warnings.push(format!(
            "the workload did much less in run {} than in the first; only the disk is reset \
             between runs, so it must keep all its state there",
            run.number
        ));
    }
    let any_failed = runs
        .iter()
        .any(|run| matches!(run.schedule, Schedule::Failing { .. }));
    if let Some(request) = test.fail.filter(|_| !any_failed) {
        warnings.push(format!(
            "no {request} could fail, since the workload never waits for the disk; \
             its undisturbed run was tested instead"
        ));
    }
    warnings
}
