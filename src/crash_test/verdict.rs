//! From what a search has found to the verdict: tries the fixes, and sets the known faults aside.

use super::examine::{self, Examined};
use super::explain::cause::Cause;
use super::explain::findings::Group;
use super::known::KnownFile;
use super::{CrashTest, Phase, Recording, Report, record};
use crate::error::{ErrorKind, Result};

pub fn reach(test: &CrashTest, recording: &Recording) -> Result<Report> {
    let file = KnownFile::open(test)?;
    let known = file.as_ref().map(KnownFile::causes).unwrap_or_default();
    let mut examined = examine::folders(test, recording, &known)?;
    if is_worth_a_trial(test, &examined) {
        try_fixes(test, &mut examined, &known)?;
    }
    let Examined {
        mut report,
        groups,
        mut unseen,
        ..
    } = examined;
    // A fault may lie in what was left out.
    let is_whole = report.complete && test.has_model && test.only.is_none();
    unseen.retain(|_| is_whole && test.selection.shard.count == 1 && !recording.origin.is_sharded);
    if let Some(file) = file.filter(|_| test.accepts) {
        let accepted = groups.iter().filter(|group| group.is_known);
        file.rewrite(
            accepted.map(|group| &group.told),
            &std::mem::take(&mut unseen),
        )?;
    }
    for group in groups {
        match (group.is_known, group.is_real) {
            (true, _) => report.known.push(group.told),
            (false, true) => report.failures.push(group.told),
            (false, false) => report.risks.push(group.told),
        }
    }
    report.no_longer_shown = unseen.iter().map(Cause::to_string).collect();
    report.passed = report.passed();
    Ok(report)
}

/// A trial has to be a whole test, and there must be a hope that it passes.
fn is_worth_a_trial(test: &CrashTest, examined: &Examined) -> bool {
    let new = || examined.groups.iter().filter(|group| !group.is_known);
    let has_failed = new().any(|group| group.is_real);
    let mut decisive = new().filter(|group| group.is_real == has_failed);
    test.tries_fixes
        && !test.workload.is_empty()
        && test.selection.shard.count == 1
        && new().any(|group| group.yields_to_syncs == Some(true))
        && decisive.all(|group| group.yields_to_syncs != Some(false))
        && examined.syncs.is_some()
}

/// Runs the test again with the syncs put in, and marks the fixes that this proves.
fn try_fixes(test: &CrashTest, examined: &mut Examined, known: &[Cause]) -> Result {
    let mut trial = test.clone();
    (trial.added_syncs, trial.shapes) = examined.syncs.take().unwrap_or_default();
    trial.max_failures = 1;
    test.tell(Phase::Trying {
        syncs: trial.added_syncs.len(),
    });
    let result =
        record::record(&trial).and_then(|recording| examine::folders(&trial, &recording, known));
    let again = match result {
        Ok(again) if again.is_real_search_whole && again.syncs.is_some() => again,
        Ok(again) if again.groups.iter().any(|group| !group.is_known) => again,
        Ok(_) => return Ok(()),
        Err(error) if test.reason_to_stop(&error).is_some() => return Ok(()),
        Err(error) if error.kind() == ErrorKind::Cancelled => return Err(error),
        Err(error) => {
            examined
                .report
                .warnings
                .push(format!("the fix could not be tried: {error}"));
            return Ok(());
        }
    };
    // A trial ends at its first risk, but only after all real states, unless time has run short.
    let remaining = || again.groups.iter().filter(|group| !group.is_known);
    let is_clean = remaining().next().is_none();
    let has_no_failure = again.is_real_search_whole && remaining().all(|group| !group.is_real);
    let is_sync = |group: &&Group| group.yields_to_syncs == Some(true) && !group.is_known;
    let all_syncs = Vec::from_iter(
        examined
            .groups
            .iter()
            .filter(is_sync)
            .map(|group| group.told.clone()),
    );
    for group in examined.groups.iter_mut().filter(|group| !group.is_known) {
        let is_gone = if group.is_real {
            has_no_failure
        } else {
            is_clean
        };
        if !is_gone || group.yields_to_syncs == Some(false) {
            continue;
        } else if group.yields_to_syncs.is_none() {
            // The model could not tell which of the syncs this one needs.
            group.told.take_fixes_of(&all_syncs);
        }
        group.told.fix_is_tried = true;
    }
    if let Some(group) = remaining().next() {
        let (headline, kind) = (
            group.told.headline(),
            if group.is_real { "failure" } else { "risk" },
        );
        let warning =
            format!("with the suggested syncs put in, there was still a {kind}: {headline}");
        examined.report.warnings.push(warning);
    }
    Ok(())
}
