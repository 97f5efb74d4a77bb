//! The judge whose check gets the recovered folder. It is spared states whose files it has seen.

use std::collections::{BTreeMap, HashMap};
use std::sync::Mutex;

use super::atomic_save::AtomicSave;
use super::mounter::Mounter;
use super::{Failure, Judge, Outcome, Verdict};
use crate::crash_test::record::Run;
use crate::crash_test::states::{Task, hash};
use crate::crash_test::trace::Listing;
use crate::crash_test::{CrashTest, FailureKind, steps};
use crate::error::Result;
use crate::protocol::steps::Step;
use crate::util::lock;

/// The guest is told of at most so many folders that need no check.
const MAX_KNOWN: usize = 1024;

/// What the judges of one search share.
#[derive(Default)]
pub struct Knowledge {
    /// The folder with no crash: before the workload, and after each of its runs.
    pub before: Listing,
    pub after: Vec<Listing>,
    /// The verdicts so far, by all else that a check depends on and then by the digest of the files.
    pub verdicts: Mutex<HashMap<u64, HashMap<u64, Failure>>>,
    /// The outcomes of the model's states, by their edits and that context.
    pub modelled: Mutex<HashMap<u64, Outcome>>,
    /// The runs whose models do not end with the files that the workload left, and how they differ.
    pub unmodelled: BTreeMap<usize, String>,
}

pub struct FolderJudge<'a, 'b>(pub &'b mut Mounter<'a>, pub &'b Knowledge);

/// The run whose calls and files the default check goes by.
fn pattern_for(runs: &[Run], run: usize) -> &Run {
    runs[run]
        .facts
        .restart
        .as_ref()
        .map_or(&runs[run], |_| &runs[0])
}

/// Whether a cut comes after the workload's end, in a state of the model. No real state is asked to
/// be durable then by the default check.
fn must_be_final(run: &Run, cut: usize) -> bool {
    run.model.is_some() && run.facts.restart.is_none() && cut == run.whole_cut()
}

/// A digest of all that a verdict depends on besides the files.
pub fn context_of(test: &CrashTest, runs: &[Run], run: usize, cut: usize) -> u64 {
    let after = pattern_for(runs, run)
        .facts
        .after
        .as_ref()
        .map(|after| after.digest);
    match test.check {
        Some(_) => runs[run].promises_before(cut).digest,
        None => hash((after, must_be_final(&runs[run], cut))),
    }
}

impl Judge for FolderJudge<'_, '_> {
    fn judge(&mut self, task: &Task) -> Result<Outcome> {
        let (runs, modelled) = (self.0.runs, &self.1.modelled);
        let context = context_of(self.0.test, runs, task.run, task.state.cut);
        if runs[task.run].model.is_none() {
            return self.visit(task, context);
        }
        let key = hash((task.run, context, self.0.edits(task)));
        if let Some(outcome) = lock(modelled).get(&key) {
            return Ok(outcome.clone());
        }
        let outcome = self.visit(task, context)?;
        lock(modelled).insert(key, outcome.clone());
        Ok(outcome)
    }
}

impl FolderJudge<'_, '_> {
    fn visit(&mut self, task: &Task, context: u64) -> Result<Outcome> {
        let Self(mounter, knowledge) = self;
        let (test, runs) = (mounter.test, mounter.runs);
        let known: Vec<u64> = match lock(&knowledge.verdicts).get(&context) {
            Some(known) if !test.thorough => known.keys().copied().take(MAX_KNOWN).collect(),
            _ => Vec::new(),
        };
        let report = mounter.take(task, |vm, state| Step::Visit {
            state,
            known: known.clone(),
            check: steps::check(vm, test),
        })?;
        let mut report = match report {
            Ok(report) => report,
            Err(cause) => return Ok(Verdict::of(FailureKind::Filesystem, cause).into()),
        };
        let found = steps::listing_in(&mut report).unwrap_or_default();
        let failure = if known.contains(&found.digest) {
            lock(&knowledge.verdicts)[&context][&found.digest].clone()
        } else if test.check.is_some() {
            Verdict::of_findings(report.findings)
        } else {
            let (after, calls) = (
                &knowledge.after[task.run],
                pattern_for(runs, task.run).calls(),
            );
            let save = AtomicSave::new(&knowledge.before, after, calls);
            let mut complaints = save.complaints(&found);
            if complaints.is_empty() && must_be_final(&runs[task.run], task.state.cut) {
                complaints = save.unfinished(&found);
            }
            let complaints = Some(complaints).filter(|all| !all.is_empty());
            complaints.and_then(|all| Verdict::of(FailureKind::NotAtomic, all.join("\n")))
        };
        let mut verdicts = lock(&knowledge.verdicts);
        let alike = verdicts.entry(context).or_default();
        alike.insert(found.digest, failure.clone());
        let identity = Some((found.digest, context));
        Ok(Outcome { identity, failure })
    }
}
