//! Records `--restart` after first crashes that differ, so that it can be cut in turn.
//!
//! After a power cut, the run begins with a real state of an earlier run on its disk. After a kill,
//! it is the workload itself up to one call, and then the restart, with the page cache as it was.

use std::collections::{HashMap, HashSet};

use super::run::{Restart, Run};
use super::{FirstCrash, Recorder};
use crate::crash_test::states::{Changes, Selection, hash};
use crate::crash_test::steps::{describe_end, listing_in};
use crate::crash_test::trace::{CallKind, Entry, Event, Listing, Timing, pattern};
use crate::error::{Error, Result};
use crate::protocol::steps::{StateFacts, Step};
use crate::writelog::State;

/// The most first crashes of either kind that the restart is recorded after.
const MAX_FIRST_CRASHES: usize = 24;
/// The most states that are mounted to find such crashes.
const MAX_LOOKS: usize = 256;
/// So many first crashes are cut again after which the restart makes the same kinds of calls.
const ALIKE: usize = 2;

impl Recorder<'_> {
    pub(super) fn record_restarts(&mut self) -> Result {
        let mut crashes = self.power_cuts()?;
        let kills = kills(&self.recording.runs[0]);
        self.recording.origin.restarts_left_out += kills.len().saturating_sub(MAX_FIRST_CRASHES);
        crashes.extend(kills.into_iter().take(MAX_FIRST_CRASHES));
        let timings = [Timing::Model, Timing::EarlyNames, Timing::InOrder];
        let timings = &timings[usize::from(!self.test.has_model)..];
        let mut counts = HashMap::<u64, usize>::new();
        for (index, crash) in crashes.iter().enumerate() {
            // Every shard tries the first two, which are the folder before and after the workload.
            let is_own = self.test.selection.shard.owns(index);
            for timing in timings.iter().filter(|_| is_own || index < 2) {
                self.last_number += 1;
                let mut run =
                    self.record(self.last_number, timing.clone(), Some((index, crash)))?;
                let has_failed = run.findings.status != Some(0) || run.findings.server.is_some();
                if has_failed && index < 2 {
                    let subject = "with no crash at all, the restart";
                    return Err(Error::invalid_input(describe_end(
                        subject,
                        &run.findings,
                        self.test,
                    )));
                }
                let events = run
                    .facts
                    .events
                    .iter()
                    .skip_while(|event| !event.is_restart());
                let calls = events
                    .filter_map(Event::call)
                    .map(|call| (call.operation, pattern(&call.path)));
                let calls = Vec::from_iter(calls);
                let count = counts
                    .entry(hash((&calls, crash.kill_point(), timing.to_string())))
                    .or_default();
                *count += 1;
                let is_idle = calls.is_empty() && crash.kill_point().is_none();
                let is_news = is_own && !is_idle && *count <= ALIKE;
                if let Some(Restart { failure, .. }) =
                    run.facts.restart.as_mut().filter(|_| has_failed)
                {
                    *failure = Some((run.findings.status, run.findings.output.clone()));
                }
                run.facts.is_tested = !has_failed;
                if is_news || has_failed {
                    self.add(run)?;
                }
                if !is_news || has_failed {
                    break;
                }
            }
        }
        Ok(())
    }

    /// The states at the ends of windows whose files differ in more than their temporary names.
    fn power_cuts(&mut self) -> Result<Vec<FirstCrash>> {
        let first = &self.recording.runs[0];
        let ends = [first.start, first.whole_cut()].map(|cut| (0, State::at(cut)));
        let (mut states, mut turns) = (Vec::new(), HashMap::<u64, usize>::new());
        for (index, run) in self
            .recording
            .runs
            .iter()
            .enumerate()
            .filter(|(_, run)| run.model.is_none())
        {
            for window in Changes::new(run.log(), run.start, &Selection::default()).windows() {
                let state = window.all_kept();
                let last = run.facts.events[..run.events_before(state.cut)].last();
                let turn = turns.entry(hash((index, last.map(kind_of)))).or_default();
                states.push((*turn, (index, state)));
                *turn += 1;
            }
        }
        states.sort_by_key(|(turn, _)| *turn);
        let states = ends
            .into_iter()
            .chain(states.into_iter().map(|(_, state)| state));
        let (mut crashes, mut seen) = (Vec::new(), HashSet::new());
        for (index, (run, state)) in states.take(MAX_LOOKS).enumerate() {
            let crash = FirstCrash::PowerCut { run, state };
            if self
                .look_at(&crash)?
                .is_some_and(|files| seen.insert(looks_of(&files)))
                || index < 2
            {
                crashes.push(crash);
            }
        }
        self.recording.origin.restarts_left_out += crashes.len().saturating_sub(MAX_FIRST_CRASHES);
        crashes.truncate(MAX_FIRST_CRASHES);
        Ok(crashes)
    }

    /// `None` if the filesystem does not recover, which the search will tell.
    fn look_at(&mut self, crash: &FirstCrash) -> Result<Option<Listing>> {
        self.roll_back()?;
        self.put_on_disk(crash)?;
        let state = StateFacts {
            untouched: self.recording.origin.left_unread(self.test),
            ..StateFacts::default()
        };
        Ok(listing_in(&mut self.take(Step::Visit {
            state,
            known: Vec::new(),
            check: None,
        })?))
    }
}

fn kind_of(event: &Event) -> Option<(CallKind, String)> {
    event
        .call()
        .map(|call| (call.operation, pattern(call.new_path())))
}

fn looks_of(files: &Listing) -> u64 {
    let entries = files.entries.values();
    let look = |entry: &Entry| {
        (
            pattern(&entry.path),
            entry.size,
            entry.zeros,
            entry.contents,
        )
    };
    hash(Vec::from_iter(entries.map(look)))
}

/// A kill before each kind of call, where the call before it has left something to lose.
fn kills(run: &Run) -> Vec<FirstCrash> {
    let calls = Vec::from_iter(
        run.facts
            .events
            .iter()
            .filter(|event| event.call().is_some()),
    );
    let (mut kills, mut seen) = (Vec::new(), HashSet::new());
    for (done, pair) in (1..).zip(calls.windows(2)) {
        let kinds = [kind_of(pair[0]), kind_of(pair[1])];
        if !matches!(
            kinds[0],
            Some((CallKind::SyncAll | CallKind::Attributes, _))
        ) && seen.insert(kinds)
        {
            kills.push(FirstCrash::Kill { calls: done });
        }
    }
    kills
}
