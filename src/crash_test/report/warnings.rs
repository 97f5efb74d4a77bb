//! The reasons to trust a pass less that a recording shows.

use crate::crash_test::judge::folder::Knowledge;
use crate::crash_test::record::{Recording, Run};
use crate::crash_test::states::MAX_SUBJECTS;
use crate::crash_test::{CallKind, CrashTest, FailingRequest, Schedule};
use crate::protocol::steps::MAX_PRINTED;

/// What keeps any search of this recording from being complete.
pub fn gaps_in(test: &CrashTest, recording: &Recording) -> Vec<String> {
    let mut warnings = Vec::new();
    for (timing, cause) in &recording.origin.skipped {
        warnings.push(format!("one timing was not tried ({timing}): {cause}"));
    }
    if let Some(path) = recording.unexplained_change() {
        warnings.push(format!(
            "{path} has changed by no call that could be followed, as by a 32-bit program or \
             through another filesystem, so the power was not cut between those calls"
        ));
    }
    if recording.origin.is_cut_short {
        warnings.push("--budget left no time to record the workload under every timing".into());
    }
    let printed = |run: &Run| run.promises_before(usize::MAX).printed;
    if test.check.is_some()
        && recording
            .runs
            .iter()
            .any(|run| printed(run) >= MAX_PRINTED as u64)
    {
        let limit = MAX_PRINTED >> 20;
        warnings.push(format!(
            "$RADIXBLK_OUTPUT lacks what the workload printed after its first {limit} MiB"
        ));
    }
    warnings
}

/// Why a test that should have the model lacks it, or a part of it.
pub fn missing_model(
    test: &CrashTest,
    recording: &Recording,
    knowledge: &Knowledge,
) -> Option<String> {
    let (runs, origin) = (&recording.runs, &recording.origin);
    let mut cause = knowledge
        .unmodelled
        .values()
        .next()
        .or(origin.no_model.as_ref())
        .map(String::as_str);
    if test.is_strict && runs.iter().all(|run| run.model.is_none()) && !origin.is_sharded {
        cause = cause.or(Some(match runs[0].facts.timing {
            Schedule::AsLogged => "a plain write log has no calls",
            _ if origin.is_cut_short => "--budget left no time to record it",
            _ => "this log lacks the model's run",
        }));
    }
    let is_wanted = test.has_model && test.only.is_none() && test.fail.is_none();
    let cause = cause.filter(|_| is_wanted && !runs.iter().any(Run::has_failed_request))?;
    Some(format!(
        "there is no model of what POSIX promises, so no risk could be found: {cause}"
    ))
}

/// `has_sampled` says that a window had too many writes for each to be lost in turn.
pub fn doubts_about(test: &CrashTest, recording: &Recording, has_sampled: bool) -> Vec<String> {
    let runs = &recording.runs;
    let (mut warnings, mut calls) = (Vec::new(), runs[0].calls());
    if let Some(call) = calls.find(|call| call.operation == CallKind::Opaque) {
        warnings.push(format!(
            "the workload uses {}, whose requests only the model sees one by one: fewer timings are \
             tried on the real filesystem",
            call.name
        ));
    }
    let usual = runs[0].calls().count();
    let is_whole = |run: &&Run| !run.has_failed_request() && run.facts.restart.is_none();
    let is_short = |run: &&Run| is_whole(run) && run.calls().count() < usual / 2;
    if let Some(number) = runs.iter().find(is_short).map(|run| run.facts.number) {
        warnings.push(format!(
            "the workload did much less in run {number} than in the first; only the disk is reset \
             between runs, so it must keep all its state there"
        ));
    }
    let has_failed = runs.iter().any(Run::has_failed_request);
    if let Some(request) = test.fail.filter(|_| !has_failed) {
        let cause = match request {
            FailingRequest::Space => "the workload makes none",
            _ => "the workload never waits for the disk",
        };
        warnings.push(format!(
            "no {request} could fail, since {cause}; its undisturbed run was tested instead"
        ));
    }
    if let left_out @ 1.. = recording.origin.restarts_left_out {
        warnings.push(format!(
            "the restart was not tried after {left_out} further first crashes; a smaller workload \
             is searched more fully"
        ));
    }
    if has_sampled {
        warnings.push(format!(
            "more than {MAX_SUBJECTS} writes were unflushed at once, and only so many of them were \
             lost one by one; a smaller workload is searched more fully"
        ));
    }
    warnings
}
