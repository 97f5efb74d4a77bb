//! Explains each state that fails as soon as it is found, and groups them by their causes.

use std::collections::{BTreeMap, HashMap};

use super::advice::{Advice, advise};
use super::cause::Cause;
use super::causes::{Causes, Witness};
use super::diagnose::Diagnosis;
use super::probe::Probe;
use super::unsynced::Crash;
use super::{add_guesses, describe, describe_losses};
use crate::crash_test::judge::folder::FolderJudge;
use crate::crash_test::judge::{Outcome, Verdict};
use crate::crash_test::model::Cut;
use crate::crash_test::record::Run;
use crate::crash_test::states::Task;
use crate::crash_test::trace::{Listing, pattern};
use crate::crash_test::{CrashTest, FailureGroup, FailureKind, Fix, Phase};
use crate::error::Result;

pub struct Findings<'a> {
    test: &'a CrashTest,
    runs: &'a [Run],
    pub causes: Causes<'a>,
    /// What the first state of each cause has shown of it.
    advice: HashMap<usize, Advice>,
    all: Vec<Finding>,
    /// The position in `all` of each failing state, by its identity and whether it is real.
    positions: HashMap<(Option<(u64, u64)>, bool), usize>,
    /// The runs whose models do not fit what the workload left.
    pub unmodelled: Vec<usize>,
    /// The files in the states of the model that have been looked at.
    listings: HashMap<u64, Listing>,
}

struct Finding {
    told: FailureGroup,
    run: usize,
    cause: usize,
    /// A real filesystem has shown it.
    is_real: bool,
    /// The smaller, the clearer is the cause.
    intricacy: [usize; 5],
}

/// The findings that seem to have one cause, told by the simplest.
pub struct Group {
    pub told: FailureGroup,
    pub is_real: bool,
    pub is_known: bool,
    /// Whether syncs can rule it out, if the model can tell.
    pub yields_to_syncs: Option<bool>,
}

impl<'a> Findings<'a> {
    pub fn new(test: &'a CrashTest, runs: &'a [Run], known: Vec<Cause>) -> Self {
        Self {
            test,
            runs,
            causes: Causes::new(runs, known),
            advice: HashMap::new(),
            all: Vec::new(),
            positions: HashMap::new(),
            unmodelled: Vec::new(),
            listings: HashMap::new(),
        }
    }

    fn is_known(&self, finding: &Finding) -> bool {
        let is_accepted = self.test.accepts || self.causes.all[finding.cause].is_known;
        is_accepted && finding.told.kind != FailureKind::Filesystem
    }

    /// How many different states of a real filesystem have failed, or how many causes only the model
    /// has shown. What is known does not count.
    pub fn count(&self, is_real: bool) -> usize {
        let own = self.all.iter().filter(|one| one.is_real == is_real);
        own.filter(|one| !self.is_known(one)).count()
    }

    /// Whether the test has failed in a way that no further search could help to mend.
    pub fn is_hopeless(&self) -> bool {
        let is_incurable = |one: &&Finding| match self.causes.all[one.cause].cause {
            Cause::Torn { .. } | Cause::Unfinished { .. } => true,
            Cause::Other { .. } => !one.told.kind.is_diagnosed(),
            Cause::Unsynced(_) => false,
        };
        let mut real = self
            .all
            .iter()
            .filter(|one| one.is_real)
            .filter(is_incurable);
        real.any(|one| !self.is_known(one))
    }

    /// Takes in a state that has failed. It is kept, as far as it is explained, also on an error.
    pub fn add(
        &mut self,
        judge: &mut FolderJudge<'_, '_>,
        task: &Task,
        outcome: &Outcome,
    ) -> Result {
        let (run, verdict) = (
            &self.runs[task.run],
            outcome.failure.as_ref().expect("it has failed"),
        );
        let key = (outcome.identity, run.model.is_none());
        if let Some(&position) = self.positions.get(&key) {
            self.all[position].told.states += 1;
            return Ok(());
        }
        let mut told = describe(run, &task.state, verdict, 1);
        let cause = self.explain(judge, task, verdict, &mut told);
        let number = match cause {
            Ok(Some(number)) => number,
            _ => self.causes.add(looks_of(&told), false),
        };
        let position = self.insert(task, told, number);
        self.positions.insert(key, position);
        cause.map(drop)
    }

    /// Takes in a run whose restart has failed.
    pub fn add_failed_restart(&mut self, task: &Task, verdict: &Verdict) {
        let told = describe(&self.runs[task.run], &task.state, verdict, 1);
        let number = self.causes.add(looks_of(&told), false);
        self.insert(task, told, number);
    }

    /// Returns its position. A cause needs only one state of the model.
    fn insert(&mut self, task: &Task, told: FailureGroup, cause: usize) -> usize {
        let (run, state) = (&self.runs[task.run], &task.state);
        let is_real = run.model.is_none() || matches!(told.kind, FailureKind::Restart { .. });
        self.causes.all[cause].has_shown = true;
        let mut alike = self.all.iter().map(|one| (one.cause, one.is_real));
        let earlier = alike.position(|other| other == (cause, is_real) || other == (cause, true));
        if let Some(position) = earlier.filter(|&position| !is_real && !self.all[position].is_real)
        {
            self.all[position].told.states += 1;
            return position;
        }
        let since_event = if is_real {
            run.entries_since_event(state)
        } else {
            0
        };
        let finding = Finding {
            intricacy: [
                told.marks.len(),
                told.cut,
                told.lost_writes,
                since_event,
                task.run,
            ],
            told,
            run: task.run,
            cause,
            is_real,
        };
        if earlier.is_none() && !self.is_known(&finding) {
            let (failure, is_risk) = (&finding.told, !is_real);
            self.test.tell(Phase::Found { failure, is_risk });
        }
        self.all.push(finding);
        self.all.len() - 1
    }

    /// Fills in `told`, and returns the cause if the model can tell it.
    fn explain(
        &mut self,
        judge: &mut FolderJudge<'_, '_>,
        task: &Task,
        verdict: &Verdict,
        told: &mut FailureGroup,
    ) -> Result<Option<usize>> {
        if verdict.kind == FailureKind::Filesystem {
            return Ok(None);
        }
        let (run, knowledge) = (&self.runs[task.run], judge.1);
        let (before, after) = (&knowledge.before, &knowledge.after[task.run]);
        let may_probe = verdict.kind.is_diagnosed() && self.test.only.is_none();
        let mut cut = run
            .model
            .as_ref()
            .and_then(|model| model.cut_of(&task.state));
        let mut real = None;
        if cut.is_none()
            && let Ok(found) = judge.0.list(task)?
        {
            add_guesses(
                told,
                &Crash::of(run, &task.state, [before, after, &found]),
                self.test,
            );
            real = Some(found);
        }
        let is_its_model =
            |other: &Run| other.model.is_some() && other.first_crash() == run.first_crash();
        let index = self
            .runs
            .iter()
            .position(is_its_model)
            .filter(|_| self.test.has_model || cut.is_some());
        let Some(index) = index.filter(|index| !self.unmodelled.contains(index)) else {
            return Ok(None);
        };
        let mut probe = Probe::new(judge, index, &mut self.listings);
        if let Some(found) = real.as_ref().filter(|_| may_probe) {
            let events = &run.facts.events[..told.cut];
            cut = probe.most_like(events, (found, after), &self.causes.shapes)?;
        }
        let Some(mut cut) = cut else {
            return Ok(None);
        };
        let mut cause = None;
        if may_probe {
            let first = self.runs[index]
                .first_cut(&self.test.selection)
                .unwrap_or(0);
            let fails = &mut |cut: &Cut| Ok(probe.check(cut)?.is_some());
            let (number, witness) = self.causes.trace_back((index, first), cut.clone(), fails)?;
            if let Some(Witness {
                diagnosis,
                cut: simplest,
            }) = witness
            {
                let files = probe.files(&simplest)?;
                let places = self.causes.places_of(number, index);
                let (diagnosis, told_cut) = match places.first().filter(|_| real.is_some()) {
                    // The real state that is told is the earliest, which this one need not be.
                    Some(&(event, step)) => (
                        Diagnosis::Unsynced { step },
                        &Cut::with_nothing_lost(event + 1),
                    ),
                    None => (diagnosis, &simplest),
                };
                let mut advice = advise(self.runs, index, &diagnosis, told_cut, &files);
                advice.repeats = places.chunk_by(|one, next| one.0 == next.0).skip(1).count();
                self.advice.insert(number, advice);
                cut = simplest;
            }
            cause = Some(number);
        }
        if run.model.is_some()
            && let Some(verdict) = probe.check(&cut)?
        {
            *told = describe(run, &run.modelled().state_of(&cut), &verdict, 1);
            told.files = probe.files(&cut)?;
            describe_losses(told, run, &cut);
        }
        if let Some(advice) = cause.and_then(|cause| self.advice.get(&cause)) {
            advice.give(told, self.runs, task.run, &self.causes.shapes);
        }
        Ok(cause)
    }

    /// For each cause, the one that is told in its place. A file that has to be replaced needs no
    /// other advice.
    pub fn stand_ins(&self) -> Vec<usize> {
        let mut stand_ins = self.causes.stand_ins();
        let replaces = |number: &usize, target: &str| {
            let is_it = |fix: &Fix| matches!(fix, Fix::Replace { path } if self.causes.shapes.of_text(path) == target);
            let advice = self
                .advice
                .get(number)
                .filter(|_| !self.causes.all[*number].is_known);
            advice.is_some_and(|advice| advice.is_unfinished && advice.fix.iter().any(is_it))
        };
        for stand_in in &mut stand_ins {
            if let Cause::Unsynced(sync) = &self.causes.all[*stand_in].cause
                && !self.causes.all[*stand_in].is_known
            {
                let mut numbers = 0..self.causes.all.len();
                *stand_in = numbers
                    .find(|number| replaces(number, &sync.target))
                    .unwrap_or(*stand_in);
            }
        }
        stand_ins
    }

    /// Those that a real filesystem has shown come first, and then the simplest.
    pub fn groups(&self) -> Vec<Group> {
        let (stand_ins, mut groups) = (self.stand_ins(), Vec::<Group>::new());
        let (mut findings, mut positions) = (Vec::from_iter(&self.all), BTreeMap::new());
        findings.sort_by_key(|one| {
            (
                !one.is_real,
                stand_ins[one.cause] != one.cause,
                one.intricacy,
            )
        });
        for finding in findings {
            let (number, is_known) = (stand_ins[finding.cause], self.is_known(finding));
            let (cause, advice) = (&self.causes.all[number].cause, self.advice.get(&number));
            let place =
                advice.map_or_else(|| cause.to_string(), |one| one.place(&self.causes.shapes));
            let position = *positions.entry((place, is_known)).or_insert(groups.len());
            if position == groups.len() {
                let mut told = FailureGroup {
                    states: 0,
                    ..finding.told.clone()
                };
                told.events = self.runs[finding.run].facts.events.clone();
                if let Some(advice) = advice {
                    advice.give(&mut told, self.runs, finding.run, &self.causes.shapes);
                }
                groups.push(Group {
                    told,
                    is_real: finding.is_real,
                    is_known,
                    yields_to_syncs: advice.map(|_| matches!(cause, Cause::Unsynced(_))),
                });
            }
            let Group { told, is_real, .. } = &mut groups[position];
            told.states += if *is_real == finding.is_real {
                finding.told.states
            } else {
                0
            };
            let entry = self.causes.all[finding.cause].cause.to_string();
            told.causes
                .extend((!told.causes.contains(&entry)).then_some(entry));
        }
        groups
    }
}

/// What a failure is known by if the model does not explain it.
fn looks_of(told: &FailureGroup) -> Cause {
    let looks = match told.fix.first() {
        Some(fix) => fix.signature(),
        None => pattern(&told.output),
    };
    let looks = format!(
        "{}: {}",
        told.kind,
        looks.split_whitespace().collect::<Vec<_>>().join(" ")
    );
    Cause::Other { looks }
}
