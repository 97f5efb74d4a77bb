//! Puts the sources of states and some judges together, runs the search, and makes the report.

use std::collections::VecDeque;
use std::thread;

use super::explain::cause::Cause;
use super::explain::findings::{Findings, Group};
use super::inquest::{Inquest, Lane, States};
use super::judge::folder::{FolderJudge, Knowledge};
use super::judge::image::ImageJudge;
use super::judge::mounter::Mounter;
use super::judge::{Judge, atomic_save, preflight};
use super::record::{Recording, Run};
use super::report::{describe_state, warnings};
use super::search::{Limit, Search};
use super::shrink::shrink;
use super::states::{self, Changes, Modelled, Source, Task, Telling};
use super::{CrashTest, Phase, Report, StateName, explain};
use crate::error::{Error, ErrorKind, Result};
use crate::protocol::shapes::{AddedSync, Shapes};
use crate::store::PAGE_SIZE;
use crate::writelog::{self, State};

/// A further guest is not worth its boot for fewer states.
const STATES_FOR_A_GUEST: usize = 16;

/// What the search of a recording's folders has found.
pub struct Examined {
    /// It lacks the failures, which are in `groups`.
    pub report: Report,
    pub groups: Vec<Group>,
    /// The known causes that no state has shown.
    pub unseen: Vec<Cause>,
    /// Whether every state of the real filesystem was judged.
    pub is_real_search_whole: bool,
    /// The syncs that rule out every cause that syncs can, if the model has found them all.
    pub syncs: Option<(Vec<AddedSync>, Shapes)>,
}

/// Has guests recover the states of every run, and checks their files.
pub fn folders(test: &CrashTest, recording: &Recording, known: &[Cause]) -> Result<Examined> {
    test.tell(Phase::Preparing);
    let (runs, mut selection) = (&recording.runs, test.selection.clone());
    // Real disks do not tear a page, and ext4's superblock relies on that.
    selection.sector_size.get_or_insert(PAGE_SIZE as u64);
    let mut changes = [Vec::new(), Vec::new()];
    for run in runs {
        let start = start_of(test, run)?.filter(|_| is_searched(test, run) && run.model.is_none());
        for (stage, changes) in changes.iter_mut().enumerate() {
            let start = start.filter(|_| stage == usize::from(run.facts.restart.is_some()));
            changes.push(start.map(|start| Changes::new(run.log(), start, &selection)));
        }
    }
    let mut inquest = Inquest {
        test,
        lanes: lanes(test, recording, &changes)?,
        findings: Findings::new(test, runs, known.to_vec()),
        is_over: false,
    };
    let guests = inquest
        .expected()
        .div_ceil(STATES_FOR_A_GUEST)
        .clamp(1, test.jobs);
    let mounters: Result<Vec<_>> = (0..guests).map(|_| Mounter::new(test, recording)).collect();
    let mut mounters = mounters?;
    let (knowledge, blindness) = prepare(&mut mounters, recording)?;
    for &run in knowledge.unmodelled.keys() {
        inquest.leave_out_model(run);
    }
    for (run, verdict) in preflight::failed_restarts(test, runs) {
        let state = State::at(runs[run].whole_cut());
        inquest
            .findings
            .add_failed_restart(&Task { run, state }, &verdict);
    }
    let mut judges = Vec::from_iter(mounters.iter_mut().map(|one| FolderJudge(one, &knowledge)));
    let stop = match inquest.run(&mut judges) {
        Err(error) => Some(test.reason_to_stop(&error).ok_or(error)?),
        Ok(()) => None,
    };

    let groups = inquest.findings.groups();
    let lanes = inquest
        .lanes
        .iter()
        .map(|lane| (&lane.search, lane.is_real()));
    let mut report = summarize(test, recording, lanes, groups.is_empty())?;
    if report.coverage.states == 0 && groups.is_empty() && !report.complete {
        return Err(test.nothing_was_checked());
    }
    report.filesystem = test.filesystem_name().into();
    report.stop = stop.or_else(|| test.limit_reached(report.coverage.states));
    report.warnings = warnings::gaps_in(test, recording);
    report.complete &= stop.is_none() && (report.warnings.is_empty() || test.only.is_some());
    let no_model = warnings::missing_model(test, recording, &knowledge);
    if let Some(reason) = no_model
        .as_ref()
        .filter(|_| test.is_strict && groups.is_empty())
    {
        return Err(Error::invalid_input(format!("--strict: {reason}")));
    }
    let has_sampled =
        |lane: &Lane<'_>| matches!(&lane.states, States::Real(real) if real.has_sampled);
    let doubts = warnings::doubts_about(test, recording, inquest.lanes.iter().any(has_sampled));
    let misfit = atomic_save::misfit(
        groups.iter().map(|group| &group.told),
        &runs[0].facts.events,
    );
    report.warnings.extend(
        no_model
            .into_iter()
            .chain(doubts)
            .chain(blindness)
            .chain(misfit),
    );

    let is_whole = |is_real: bool| {
        let mut lanes = inquest
            .lanes
            .iter()
            .filter(|lane| lane.is_real() == is_real);
        let is_all_recorded = !recording.origin.is_cut_short;
        is_all_recorded && stop.is_none() && lanes.all(|lane| lane.search.coverage.left_out == 0)
    };
    let (stand_ins, causes) = (inquest.findings.stand_ins(), &inquest.findings.causes);
    let is_needed = |&number: &usize| stand_ins[number] == number && causes.all[number].has_shown;
    let syncs = (0..stand_ins.len())
        .filter(is_needed)
        .filter_map(|number| causes.added_sync(number));
    let unseen = causes
        .all
        .iter()
        .filter(|entry| entry.is_known && !entry.has_shown);
    Ok(Examined {
        report,
        groups,
        unseen: unseen.map(|entry| entry.cause.clone()).collect(),
        is_real_search_whole: is_whole(true),
        syncs: is_whole(false).then(|| (syncs.collect(), causes.shapes.clone())),
    })
}

fn is_searched(test: &CrashTest, run: &Run) -> bool {
    run.facts.is_tested && test.only.is_none() && (test.has_model || run.model.is_none())
}

/// `changes` has those of the runs with one crash, and then of the runs with two.
fn lanes<'a>(
    test: &'a CrashTest,
    recording: &'a Recording,
    changes: &'a [Vec<Option<Changes<'a>>>; 2],
) -> Result<Vec<Lane<'a>>> {
    if let Some(name) = &test.only {
        let task = find(recording, name)?;
        let is_real = recording.runs[task.run].model.is_none();
        return Ok(vec![Lane::new(
            States::Only(VecDeque::from([task]), is_real),
            false,
        )]);
    }
    let (mut real, mut modelled) = (Vec::new(), Vec::new());
    for (is_second, changes) in [false, true].into_iter().zip(changes) {
        if !is_second || changes.iter().any(Option::is_some) {
            let telling = Box::new(Telling::new(test, recording, changes));
            real.push(Lane::new(States::Real(telling), is_second));
        }
        let is_chosen = |&index: &usize| {
            let run = &recording.runs[index];
            is_searched(test, run)
                && run.model.is_some()
                && run.facts.restart.is_some() == is_second
        };
        let chosen = Vec::from_iter((0..recording.runs.len()).filter(is_chosen));
        if !chosen.is_empty() {
            let states = States::Modelled(Modelled::new(test, recording, &chosen));
            modelled.push(Lane::new(states, is_second));
        }
    }
    real.append(&mut modelled);
    Ok(real)
}

/// Boots the guests, and tries the test where no crash is involved. That may give a warning.
fn prepare(
    mounters: &mut [Mounter<'_>],
    recording: &Recording,
) -> Result<(Knowledge, Option<String>)> {
    let (mounter, others) = mounters.split_first_mut().expect("there is a guest");
    let start = start_of(mounter.test, &recording.runs[0])?.unwrap_or_default();
    thread::scope(|scope| {
        for other in others {
            // A failure shows again when the guest is needed.
            scope.spawn(|| drop(other.boot()));
        }
        let knowledge = preflight::learn(mounter, recording, start)?;
        let blindness = preflight::try_check(FolderJudge(mounter, &knowledge), start)?;
        Ok((knowledge, blindness))
    })
}

/// Checks states of the first run as raw images on the host, and shrinks the first that fails.
pub fn images(test: &CrashTest, recording: &Recording) -> Result<Report> {
    let only = test.only.iter().map(|name| find(recording, name));
    let (run, mut source) = (&recording.runs[0], only.collect::<Result<VecDeque<_>>>()?);
    let (mut selection, mut undrawn) = (test.selection.clone(), 0);
    let task = |state: State| Task { run: 0, state };
    if test.only.is_none() {
        source.extend(states::plan(run.log(), &selection)?.into_iter().map(task));
        if selection.states.take().is_some() {
            let by_default = states::plan(run.log(), &selection)?;
            undrawn = by_default.len().saturating_sub(source.len());
        }
    }
    let (total, mut search) = (source.len(), Search::default());
    let mut judges = Vec::from_iter((0..test.jobs.min(total)).map(|_| ImageJudge::new(test, run)));
    let tell = |search: &Search, _: &dyn Source| {
        let (done, failed) = (search.coverage.states, search.coverage.failed);
        test.tell(Phase::Checking {
            done,
            total,
            failed,
        });
    };
    let limit = Limit {
        states: total,
        time: None,
    };
    let failed = search.next_failure(&mut source, &mut judges, limit, tell)?;
    search.coverage.left_out += undrawn;
    let mut report = summarize(test, recording, [(&search, true)], failed.is_none())?;
    if let Some((Task { state, .. }, outcome)) = failed
        && let Some(verdict) = outcome.failure
    {
        let mut smallest = (state.clone(), verdict);
        let fails = |state: &State| {
            let failure = judges[0].judge(&task(state.clone()))?.failure;
            Ok::<_, Error>(failure.map(|new| smallest = (state.clone(), new)).is_some())
        };
        // After an interrupt, the smallest so far is still worth telling.
        if test.only.is_none()
            && let Err(error) = shrink(run.log(), state, fails)
            && error.kind() != ErrorKind::Cancelled
        {
            return Err(error);
        }
        let mut failure = explain::describe(run, &smallest.0, &smallest.1, 1);
        (failure.state.run, failure.on_the_disk) = (None, describe_state(run.log(), &smallest.0));
        (report.passed, report.failures) = (false, vec![failure]);
    }
    Ok(report)
}

/// The first entry of a run's log that a crash may undo. `None` if the run never comes so far.
fn start_of(test: &CrashTest, run: &Run) -> Result<Option<usize>> {
    match test.selection.start_in(run.log()) {
        _ if run.facts.restart.is_some() => Ok(run.first_cut(&test.selection).map(|_| run.start)),
        Err(_) if run.has_failed_request() => Ok(None),
        start => Ok(start?.or(Some(run.start))),
    }
}

pub fn find(recording: &Recording, name: &StateName) -> Result<Task> {
    let fits = |run: &Run| match &run.model {
        _ if run.facts.number != name.run() => false,
        Some(model) => model.cut_of(&name.state).is_some(),
        None => name.state.fits(run.log()),
    };
    let foreign = || Error::invalid_input(format!("the state {name} does not belong to this log"));
    Ok(Task {
        run: recording.runs.iter().position(fits).ok_or_else(foreign)?,
        state: name.state.clone(),
    })
}

/// A report with no failure yet. Each search comes with whether its states are real.
fn summarize<'a>(
    test: &CrashTest,
    recording: &Recording,
    searches: impl IntoIterator<Item = (&'a Search, bool)>,
    has_passed: bool,
) -> Result<Report> {
    let lacks_its_end = recording.runs.iter().any(|run| run.log().ended_early);
    if lacks_its_end && has_passed && test.only.is_none() {
        return Err(writelog::Error::EndedEarly.into());
    }
    let mut report = Report::of_searches(test, &recording.runs, searches);
    report.complete &= !lacks_its_end;
    Ok(report)
}
