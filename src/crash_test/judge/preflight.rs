//! Tries the check where no crash is involved, so that a mistake in the test is not taken for a
//! fault of the program, and a check that sees nothing is not taken for a pass.

use std::collections::HashMap;

use super::atomic_save::AtomicSave;
use super::folder::{FolderJudge, Knowledge};
use super::mounter::Mounter;
use super::{Judge, Verdict};
use crate::crash_test::record::{Recording, Run};
use crate::crash_test::states::Task;
use crate::crash_test::steps::{self, quote_output};
use crate::crash_test::trace::{END_MARK, Entry, EntryKind};
use crate::crash_test::{CrashTest, FailureKind};
use crate::error::{Error, ErrorKind, Result};
use crate::protocol::steps::Step;
use crate::writelog::State;

fn at(run: usize, cut: usize) -> Task {
    let state = State::at(cut);
    Task { run, state }
}

/// The folder with no crash. `start` is the entry of the first run at which the test begins.
pub fn learn(mounter: &mut Mounter<'_>, recording: &Recording, start: usize) -> Result<Knowledge> {
    let (test, mut knowledge, mut rehashed) = (mounter.test, Knowledge::default(), HashMap::new());
    let mut list = |task: Task, moment: &str| {
        mounter.list(&task)?.map_err(|cause| {
            let name = test.filesystem_name();
            Error::invalid_input(format!("the disk holds no sound {name} {moment}\n{cause}"))
        })
    };
    // Hashes that have no name cannot be compared with this guest's, so the files are read again.
    let is_hashed_alike = recording.origin.hash.is_some();
    let at_start = "where the test begins; skip its making with --after MARK";
    knowledge.before = match &recording.origin.before {
        Some(before) if is_hashed_alike && test.selection.after.is_none() => before.clone(),
        _ => list(at(0, start), at_start)?,
    };
    for (index, run) in recording.runs.iter().enumerate() {
        let mut after = run.facts.after.clone().unwrap_or_default();
        if run.facts.restart.is_some() && test.check.is_none() {
            // The default check wants what the workload itself leaves.
            after = knowledge.after[0].clone();
        } else if run.has_failed_request() {
            // No state has the files that this run should have left, but the first run's do.
            for entry in after.entries.values_mut() {
                entry.contents = *rehashed.get(&entry.contents).unwrap_or(&entry.contents);
            }
        } else if !is_hashed_alike {
            let listed = list(at(index, run.log().entries.len()), "at the end of the log")?;
            let pair = |old: &Entry| Some((old.contents, listed.get(&old.path)?.contents));
            rehashed.extend(after.files().filter_map(pair));
            after = listed;
        }
        knowledge.after.push(after);
    }
    for (index, run) in recording.runs.iter().enumerate() {
        if run.model.is_some() && run.facts.is_tested && test.has_model && test.only.is_none() {
            let misfit = misfit_of_model(mounter, index)?;
            knowledge
                .unmodelled
                .extend(misfit.map(|cause| (index, cause)));
        }
    }
    Ok(knowledge)
}

/// A model that has missed a change would raise false alarms. Its last state shows that.
fn misfit_of_model(mounter: &mut Mounter<'_>, index: usize) -> Result<Option<String>> {
    let run = &mounter.runs[index];
    let built = match mounter.list(&at(index, run.whole_cut())) {
        Ok(Ok(built)) => built,
        Ok(Err(cause)) => return Ok(Some(cause)),
        Err(error) if error.kind() == ErrorKind::Refused => return Ok(Some(error.to_string())),
        Err(error) => return Err(error),
    };
    let left = run.facts.after.clone().unwrap_or_default();
    let entries = left.entries.values().chain(built.entries.values());
    let mut entries = entries.filter(|entry| entry.kind != EntryKind::Special);
    let odd = entries.find(|entry| !left.holds(entry) || !built.holds(entry));
    Ok(odd.map(|entry| {
        format!(
            "{} has changed by no call that could be followed",
            entry.path
        )
    }))
}

/// The runs whose restart has failed, by their positions.
pub fn failed_restarts(test: &CrashTest, runs: &[Run]) -> Vec<(usize, Verdict)> {
    let verdict = |(index, run): (usize, &Run)| {
        let (status, output) = run.facts.restart.as_ref()?.failure.clone()?;
        let kind = FailureKind::Restart { status };
        test.only
            .is_none()
            .then_some((index, Verdict { kind, output }))
    };
    runs.iter().enumerate().filter_map(verdict).collect()
}

/// Returns a warning, if the check would pass whatever a crash did.
pub fn try_check(mut judge: FolderJudge<'_, '_>, start: usize) -> Result<Option<String>> {
    let (test, first) = (judge.0.test, &judge.0.runs[0]);
    let end = at(0, first.log().entries.len());
    for (task, is_end) in [(&end, true), (&at(0, start), false)] {
        if let Some(verdict) = judge.judge(task)?.failure {
            return Err(Error::invalid_input(unsound(test, &verdict, first, is_end)));
        }
    }
    let FolderJudge(mounter, Knowledge { before, after, .. }) = judge;
    if test.check.is_none() {
        let is_idle = AtomicSave::new(before, &after[0], first.calls()).is_idle();
        let warning = "the default check has nothing to look at: the workload changes no file that \
                       --setup made, and renames no new file into place; give --check";
        return Ok(is_idle.then(|| warning.into()));
    } else if test.only.is_some() {
        return Ok(None);
    }
    let report = mounter.take(&end, |vm, state| {
        let check = steps::check(vm, test).unwrap_or_default();
        Step::CheckEmpty { state, check }
    })?;
    let warning = format!(
        "the check also passes on an empty folder, so it would not notice if all were lost; \
         it can ask for more once $RADIXBLK_MARKS holds the mark \"{END_MARK}\""
    );
    let passes = report
        .is_ok_and(|report| report.findings.status == Some(0) && report.findings.server.is_none());
    Ok(passes.then_some(warning))
}

fn unsound(test: &CrashTest, verdict: &Verdict, run: &Run, is_end: bool) -> String {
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
        FailureKind::ServerEnded { .. } | FailureKind::ServerNotReady => {
            format!("{} with no crash at all, {moment}", verdict.kind)
        }
        _ => format!("the disk cannot be used {moment}, with no crash at all"),
    };
    text += &quote_output(&verdict.output, test);
    if !matches!(
        verdict.kind,
        FailureKind::Check { .. } | FailureKind::CheckTimedOut
    ) {
        return text;
    }
    if !is_end {
        return text
            + "\nThe power can fail before the workload has done anything, so the check must \
               accept the folder as --setup leaves it.";
    }
    text += "\nThe check starts in the folder, and sees nothing else that the set-up or the \
             workload wrote.";
    let marks: Vec<&str> = run.marks_before(usize::MAX).collect();
    if let [.., last_own, END_MARK] = marks[..] {
        text += &format!(" The last lines of $RADIXBLK_MARKS are {last_own:?} and {END_MARK:?}.");
    }
    text
}
