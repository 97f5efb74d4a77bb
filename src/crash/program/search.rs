//! Checks a recording: first that the test itself is sound, then the rounds of states.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::mpsc;
use std::thread;
use std::time::Instant;

use super::checker::{Checker, Outcome, RunDisk, Verdicts};
use super::plan::{self, Ends, Inside, Task, Timeline};
use super::recording::Recording;
use super::report::{Coverage, FailureKind, Phase, Report, RunCoverage, StateName};
use super::settings::server_for;
use super::{CrashTest, atomic_save, explain, preflight};
use crate::Server;
use crate::crash::State;
use crate::crash::stretch::{MAX_SUBJECTS, Stretches};
use crate::error::{Error, Result};

/// A further guest is not worth its boot for fewer states.
const STATES_FOR_A_JOB: usize = 16;

struct Search<'a> {
    test: &'a CrashTest,
    recording: &'a Recording,
    timelines: &'a [Timeline<'a>],
    checkers: Vec<Checker<'a>>,
    verdicts: Verdicts,
    outcomes: HashMap<Task, Outcome>,
    coverage: Coverage,
    /// A stretch had too many writes for each to be lost in turn.
    has_sampled: bool,
    /// There have been enough failures.
    is_over: AtomicBool,
}

pub(super) fn check(test: &CrashTest, recording: &Recording) -> Result<Report> {
    test.tell(Phase::Preparing);
    let mut timelines = Vec::new();
    let (mut tasks, mut ends) = (Vec::new(), Vec::new());
    for (index, run) in recording.index.runs.iter().enumerate() {
        let replay = recording.replay(run)?;
        if replay.log().ended_early() && test.only.is_none() {
            return Err(crate::crash::Error::EndedEarly.into());
        }
        let timeline = Timeline::new(run, replay.log(), test.after.as_deref())?;
        let is_wanted = |stretch: usize| {
            run.is_tested && (recording.index.is_sharded || test.owns(index + stretch))
        };
        let (states, its_ends) = timeline.first_round(replay.log(), &test.selection(), is_wanted);
        tasks.extend(states.into_iter().map(|state| Task { run: index, state }));
        timelines.push(timeline);
        ends.push(its_ends);
    }
    if let Some(name) = &test.only {
        (tasks, ends) = (vec![find(recording, name)?], Vec::new());
    }

    let first = recording.replay(&recording.index.runs[0])?;
    let jobs = test.jobs.min(tasks.len().div_ceil(STATES_FOR_A_JOB)).max(1);
    let servers: Result<Vec<Server>> = (0..jobs).map(|_| server_for(&first)).collect();
    let servers = servers?;
    let mut checkers: Vec<Checker> = servers.iter().map(|one| Checker::new(test, one)).collect();
    let mut warnings = thread::scope(|scope| {
        let (own, others) = checkers.split_first_mut().expect("there is a job");
        for checker in others {
            // A failure shows again when the guest is needed.
            scope.spawn(|| drop(checker.boot()));
        }
        preflight::run(test, recording, &mut timelines, own)
    })?;

    let mut search = Search {
        test,
        recording,
        timelines: &timelines,
        checkers,
        verdicts: Verdicts::default(),
        outcomes: HashMap::new(),
        coverage: Coverage::default(),
        has_sampled: false,
        is_over: AtomicBool::new(false),
    };
    let began = Instant::now();
    search.run_rounds(tasks, &ends)?;
    search.coverage.seconds = began.elapsed().as_secs_f64();
    if search.has_sampled {
        warnings.push(format!(
            "more than {MAX_SUBJECTS} writes were unflushed at once, and only so many of them were \
             lost one by one; a smaller workload is searched more fully"
        ));
    }
    let checker = &mut search.checkers[0];
    let failures = explain::failures(test, recording, &timelines, &search.outcomes, checker)?;
    warnings.extend(atomic_save::misfit(&failures, &timelines[0].events));
    Ok(Report {
        filesystem: test.filesystem_name().to_owned(),
        failures,
        coverage: search.into_coverage(),
        warnings,
    })
}

pub(super) fn find(recording: &Recording, name: &StateName) -> Result<Task> {
    let runs = &recording.index.runs;
    if let Some(run) = runs.iter().position(|run| run.number == name.run())
        && name.state.fits(recording.replay(&runs[run])?.log())
    {
        let state = name.state.clone();
        return Ok(Task { run, state });
    }
    let message = format!("the state {name} does not belong to this log");
    Err(Error::invalid_input(message))
}

impl Search<'_> {
    fn run_rounds(&mut self, mut first_round: Vec<Task>, ends: &[Vec<Ends>]) -> Result {
        let budget = self.test.states_for_this_shard();
        let mut spare = Vec::new();
        for round in 1..=3 {
            let tasks = match round {
                1 => std::mem::take(&mut first_round),
                2 => self.plan_inside(ends, |inside, _, _| inside.whole_losses())?,
                _ => self.plan_inside(ends, |inside, ends, digest| inside.tears(ends, digest))?,
            };
            // A round that does not fit the budget leaves half of it to the later ones.
            let rest = budget - self.outcomes.len();
            let fits = tasks.len() <= rest;
            spare.extend(self.run_round(tasks, if fits { rest } else { rest.div_ceil(2) })?);
        }
        self.coverage.left_out = self.run_round(spare, budget - self.outcomes.len())?.len();
        Ok(())
    }

    /// Has `choose` name states in each stretch that is worth entering.
    fn plan_inside(
        &mut self,
        ends: &[Vec<Ends>],
        choose: impl Fn(&Inside, &Ends, &dyn Fn(&State) -> Option<u64>) -> Vec<State>,
    ) -> Result<Vec<Task>> {
        let mut tasks = Vec::new();
        for (run, ends) in ends.iter().enumerate() {
            if ends.is_empty() || self.is_over.load(Ordering::Relaxed) {
                continue;
            }
            let timeline = &self.timelines[run];
            let always = self.test.enters_every_stretch(timeline.run);
            if !always && !timeline.run.schedule.is_searched_inside() {
                continue;
            }
            let replay = self.recording.replay(timeline.run)?;
            let stretches = Stretches::new(replay.log(), timeline.start, &self.test.selection());
            let stretches = stretches.list();
            let task = |state: State| Task { run, state };
            let digest = |state: &State| self.outcomes.get(&task(state.clone()))?.digest;
            for ends in ends {
                if let Some(inside) = Inside::of(&stretches[ends.stretch], ends, always, digest) {
                    self.has_sampled |= inside.is_sampled();
                    tasks.extend(choose(&inside, ends, &digest).into_iter().map(task));
                }
            }
        }
        Ok(tasks)
    }

    /// Checks at most `limit` of the tasks, and returns those that it did not.
    fn run_round(&mut self, mut planned: Vec<Task>, limit: usize) -> Result<Vec<Task>> {
        let mut seen = HashSet::new();
        planned.retain(|task| !self.outcomes.contains_key(task) && seen.insert(task.clone()));
        let done_before = self.outcomes.len();
        let tasks = plan::thin(planned.clone(), limit, self.test.seed);
        let queue = Queue {
            tasks: &tasks,
            next: AtomicUsize::new(0),
            is_over: &self.is_over,
        };
        let (sender, results) = mpsc::channel();
        thread::scope(|scope| {
            for checker in &mut self.checkers {
                let (queue, sender) = (&queue, sender.clone());
                let (recording, timelines, verdicts) =
                    (self.recording, self.timelines, &self.verdicts);
                scope.spawn(move || {
                    let report = |task, outcome| drop(sender.send(Ok((task, outcome))));
                    if let Err(error) = queue.serve(checker, recording, timelines, verdicts, report)
                    {
                        queue.is_over.store(true, Ordering::Relaxed);
                        let _ = sender.send(Err(error));
                    }
                });
            }
            drop(sender);
            for result in results {
                let (task, outcome): (&Task, Outcome) = result?;
                if let Some(verdict) = &outcome.failure {
                    self.coverage.failed += 1;
                    // More of these would cost long waits, and say nothing new of the workload.
                    let is_costly = matches!(
                        verdict.kind,
                        FailureKind::CheckTimedOut | FailureKind::Filesystem
                    );
                    if is_costly || self.verdicts.count().1 >= self.test.max_failures {
                        self.is_over.store(true, Ordering::Relaxed);
                    }
                }
                self.outcomes.insert(task.clone(), outcome);
                self.test.tell(Phase::Checking {
                    done: self.outcomes.len(),
                    total: done_before + tasks.len(),
                    failed: self.coverage.failed,
                });
            }
            Ok::<_, Error>(())
        })?;
        planned.retain(|task| !self.outcomes.contains_key(task));
        Ok(planned)
    }

    fn into_coverage(self) -> Coverage {
        let describe = |timeline: &Timeline<'_>| RunCoverage {
            number: timeline.run.number,
            schedule: timeline.run.schedule.clone(),
            calls: timeline.run.calls.iter().map(|call| call.count).sum(),
            states: 0,
            failed: 0,
        };
        let mut runs: Vec<RunCoverage> = self.timelines.iter().map(describe).collect();
        for (task, outcome) in &self.outcomes {
            runs[task.run].states += 1;
            runs[task.run].failed += usize::from(outcome.failure.is_some());
        }
        let mut timelines = self.timelines.iter();
        runs.retain(|run| timelines.next().is_some_and(|one| one.run.is_tested) || run.states > 0);
        Coverage {
            runs,
            states: self.outcomes.len(),
            distinct: self.verdicts.count().0,
            ..self.coverage
        }
    }
}

/// The tasks of a round, which the jobs take in turns.
struct Queue<'a> {
    tasks: &'a [Task],
    next: AtomicUsize,
    is_over: &'a AtomicBool,
}

impl<'a> Queue<'a> {
    fn take(&self) -> Option<&'a Task> {
        let task = self.tasks.get(self.next.fetch_add(1, Ordering::Relaxed));
        task.filter(|_| !self.is_over.load(Ordering::Relaxed))
    }

    fn serve(
        &self,
        checker: &mut Checker<'_>,
        recording: &Recording,
        timelines: &[Timeline<'_>],
        verdicts: &Verdicts,
        report: impl Fn(&'a Task, Outcome),
    ) -> Result {
        let mut next = self.take();
        while let Some(&Task { run, .. }) = next {
            let replay = recording.replay(timelines[run].run)?;
            let mut disk = RunDisk::new(checker.server(), &replay, &timelines[run])?;
            while let Some(task) = next.filter(|task| task.run == run) {
                report(task, checker.judge(&mut disk, &task.state, verdicts)?);
                next = self.take();
            }
        }
        Ok(())
    }
}
