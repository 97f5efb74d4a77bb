//! The search of a recording's folders: which source has its turn, for how long, and when it ends.
//!
//! There are up to four *lanes*: the states of the real filesystem and those of the model, each for
//! the first crash and for a second one. With no limit, each runs to its end in turn.

use std::collections::VecDeque;
use std::time::Instant;

use super::explain::findings::Findings;
use super::judge::folder::FolderJudge;
use super::search::{Limit, Search};
use super::states::{Modelled, Source, Task, Telling};
use super::{CrashTest, FailureKind, Phase};
use crate::error::Result;

/// The model's search ends at so many causes, or at `--max-failures` if that is more. A fix can be
/// tried only if it has found them all.
const MAX_CAUSES: usize = 32;

pub enum States<'a> {
    Real(Box<Telling<'a>>),
    Modelled(Modelled<'a>),
    /// The state of `--only`, and whether it is real.
    Only(VecDeque<Task>, bool),
}

pub struct Lane<'a> {
    pub states: States<'a>,
    pub is_second_crash: bool,
    pub search: Search,
}

pub struct Inquest<'a> {
    pub test: &'a CrashTest,
    pub lanes: Vec<Lane<'a>>,
    pub findings: Findings<'a>,
    /// A failure has ended it all.
    pub is_over: bool,
}

impl<'a> Lane<'a> {
    pub fn new(states: States<'a>, is_second_crash: bool) -> Self {
        let mut lane = Self {
            states,
            is_second_crash,
            search: Search::default(),
        };
        lane.search.coverage.left_out = lane.states.source().remaining();
        lane
    }

    pub fn is_real(&self) -> bool {
        matches!(self.states, States::Real(_) | States::Only(_, true))
    }

    fn expected(&mut self) -> usize {
        self.search.expected(self.states.source())
    }
}

impl States<'_> {
    fn source(&mut self) -> &mut dyn Source {
        match self {
            Self::Real(telling) => &mut **telling,
            Self::Modelled(modelled) => modelled,
            Self::Only(task, _) => task,
        }
    }
}

impl Inquest<'_> {
    /// About how many states it will judge in all.
    pub fn expected(&mut self) -> usize {
        let all: usize = self.lanes.iter_mut().map(Lane::expected).sum();
        all.min(self.test.selection.share_of_states())
    }

    /// Leaves out the states of a run's model.
    pub fn leave_out_model(&mut self, run: usize) {
        self.findings.unmodelled.push(run);
        for lane in &mut self.lanes {
            if let States::Modelled(modelled) = &mut lane.states {
                modelled.leave_out(run);
                lane.search.coverage.left_out = modelled.remaining();
            }
        }
    }

    /// Under a limit, each lane first has an equal share of what is left. The model shares in a
    /// limit on states only if its risks fail the test.
    pub fn run(&mut self, judges: &mut [FolderJudge<'_, '_>]) -> Result {
        for is_sharing in [true, false] {
            for index in 0..self.lanes.len() {
                let later = self.lanes[index + 1..].iter().filter(|_| is_sharing);
                let shares = 1 + later.clone().count();
                let counts = |lane: &Lane<'_>| lane.is_real() || self.test.is_strict;
                let states = match is_sharing && !counts(&self.lanes[index]) {
                    true if self.test.selection.states.is_some() => 0,
                    _ => self
                        .states_left()
                        .div_ceil(1 + later.filter(|lane| counts(lane)).count()),
                };
                let time = self.test.share_of_time(shares as u32);
                self.run_lane(index, judges, Limit { states, time })?;
            }
        }
        Ok(())
    }

    fn states_left(&self) -> usize {
        let done: usize = self
            .lanes
            .iter()
            .map(|lane| lane.search.outcomes.len())
            .sum();
        self.test.selection.share_of_states() - done
    }

    fn is_closed(&self, lane: &Lane<'_>) -> bool {
        let (failures, risks) = (self.findings.count(true), self.findings.count(false));
        let is_enough = match lane.is_real() {
            true => failures >= self.test.max_failures,
            false if self.test.is_trial() => failures + risks > 0,
            false => self.findings.is_hopeless() || risks >= MAX_CAUSES.max(self.test.max_failures),
        };
        // The faults of the first crash would show again in all that a restart leaves.
        let is_premature =
            lane.is_second_crash && lane.is_real() && self.has_failed_at_first_crash();
        self.is_over || is_enough || is_premature
    }

    fn has_failed_at_first_crash(&self) -> bool {
        self.findings.count(true) > 0 && self.lanes[0].search.coverage.failed > 0
    }

    fn run_lane(
        &mut self,
        index: usize,
        judges: &mut [FolderJudge<'_, '_>],
        limit: Limit,
    ) -> Result {
        let end = self.lanes[index]
            .search
            .outcomes
            .len()
            .saturating_add(limit.states);
        while !self.is_closed(&self.lanes[index])
            && limit.time.is_none_or(|time| Instant::now() < time)
        {
            let [mut done, mut total, mut failed] = [0; 3];
            for (_, other) in (0..)
                .zip(&mut self.lanes)
                .filter(|(other, _)| *other != index)
            {
                (done, total) = (done + other.search.outcomes.len(), total + other.expected());
                failed += if other.is_real() {
                    other.search.coverage.failed
                } else {
                    0
                };
            }
            let (test, lane) = (self.test, &mut self.lanes[index]);
            let is_real = lane.is_real();
            let tell = |search: &Search, source: &dyn Source| {
                test.tell(Phase::Checking {
                    done: done + search.outcomes.len(),
                    total: (total + search.expected(source)).min(test.selection.share_of_states()),
                    failed: failed + if is_real { search.coverage.failed } else { 0 },
                });
            };
            if let States::Modelled(modelled) = &mut lane.states {
                for (&run, durability) in &mut modelled.durability {
                    *durability = self.findings.causes.durability(run, |_| true);
                }
            }
            let states = end - lane.search.outcomes.len();
            let (source, limit) = (lane.states.source(), Limit { states, ..limit });
            let Some((task, outcome)) = lane.search.next_failure(source, judges, limit, tell)?
            else {
                break;
            };
            // Without its files, no such failure can be told from the next.
            self.is_over = outcome
                .failure
                .as_ref()
                .is_some_and(|one| one.kind == FailureKind::Filesystem);
            self.findings.add(&mut judges[0], &task, &outcome)?;
        }
        Ok(())
    }
}
