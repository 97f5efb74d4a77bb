//! The search: one pool of jobs takes states from a source, and has a judge look at each.
//!
//! What a search finds does not depend on how its jobs race. Outcomes count in the order in which
//! the states were taken, and the source learns of each one a fixed number of states later.

use std::collections::{BTreeMap, HashSet, VecDeque};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::str::FromStr;
use std::sync::{Mutex, mpsc};
use std::time::Instant;
use std::{iter, thread};

use super::Coverage;
use super::judge::{Judge, Outcome};
use super::states::{Source, Task};
use crate::error::Result;
use crate::util::lock;
use crate::writelog::Loss;

/// So many states are taken before the outcome of the first is needed, or two for each job.
const LOOKAHEAD: usize = 16;

/// The `index`th of `count` equal shares of the work, counted from 1.
#[derive(Clone, Copy, Debug)]
pub struct Shard {
    pub index: usize,
    pub count: usize,
}

impl Shard {
    pub fn is_valid(self) -> bool {
        (1..=self.count).contains(&self.index)
    }

    /// Whether the piece of work with this number, counted from 0, is this shard's.
    pub fn owns(self, number: usize) -> bool {
        number % self.count == self.index - 1
    }

    /// How many of the first `total` pieces it owns.
    pub fn share_of(self, total: usize) -> usize {
        total / self.count + usize::from(self.index <= total % self.count)
    }
}

impl Default for Shard {
    fn default() -> Self {
        Self { index: 1, count: 1 }
    }
}

impl FromStr for Shard {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parse = |number: &str| number.trim().parse().ok();
        let numbers = text.split_once('/');
        let numbers = numbers.and_then(|(index, count)| parse(index).zip(parse(count)));
        let shard = numbers.map(|(index, count)| Self { index, count });
        let shard = shard.filter(|shard| shard.is_valid());
        shard.ok_or("expected I/N with I from 1 to N, like 2/4")
    }
}

/// A search, and what it has done so far. It can pause, and go on later.
#[derive(Default)]
pub struct Search {
    /// The states that were taken from the source, and whose outcomes have not been counted.
    taken: VecDeque<Task>,
    /// How many states have been given to a job.
    started: usize,
    /// The outcomes that wait for an earlier one, by their numbers.
    early: BTreeMap<usize, Result<Outcome>>,
    /// In the order in which the states were taken.
    pub outcomes: Vec<(Task, Outcome)>,
    pub coverage: Coverage,
    /// What tells the states apart that have passed, and those that have failed.
    identities: [HashSet<(u64, u64)>; 2],
}

/// Where a search pauses at the latest.
#[derive(Clone, Copy)]
pub struct Limit {
    /// How many more states it may judge.
    pub states: usize,
    pub time: Option<Instant>,
}

impl Search {
    /// Goes on until a state fails, and returns that one; or else until the limit or the source's
    /// end. `on_outcome` is told after each state.
    pub fn next_failure(
        &mut self,
        source: &mut dyn Source,
        judges: &mut [impl Judge],
        limit: Limit,
        on_outcome: impl Fn(&Self, &dyn Source),
    ) -> Result<Option<(Task, Outcome)>> {
        let (began, jobs) = (Instant::now(), judges.len());
        let (to_jobs, tasks) = mpsc::channel::<(usize, Task)>();
        let (to_search, results) = mpsc::channel();
        let (tasks, lookahead) = (Mutex::new(tasks), LOOKAHEAD.max(2 * jobs));
        let end = self.outcomes.len().saturating_add(limit.states);
        let failure = thread::scope(|scope| {
            for judge in judges {
                let (next, to_search) = (|| lock(&tasks).recv(), to_search.clone());
                scope.spawn(move || {
                    while let Ok((number, task)) = next() {
                        let outcome = catch_unwind(AssertUnwindSafe(|| judge.judge(&task)));
                        let _ = to_search.send((number, outcome));
                    }
                });
            }
            // The jobs end when this closure does, and takes `to_jobs` with it.
            let (to_jobs, mut busy) = (to_jobs, 0);
            while self.outcomes.len() < end {
                let room = lookahead
                    .min(end - self.outcomes.len())
                    .saturating_sub(self.taken.len());
                self.taken
                    .extend(iter::from_fn(|| source.next()).take(room));
                if let Some(outcome) = self.early.remove(&self.outcomes.len()) {
                    self.count(source, outcome?);
                    on_outcome(self, source);
                    match self
                        .outcomes
                        .last()
                        .filter(|(_, last)| last.failure.is_some())
                    {
                        Some(failed) => return Ok(Some(failed.clone())),
                        None => continue,
                    }
                }
                while busy < jobs
                    && self.started < end
                    && limit.time.is_none_or(|time| Instant::now() < time)
                    && let Some(task) = self.taken.get(self.started - self.outcomes.len())
                {
                    let _ = to_jobs.send((self.started, task.clone()));
                    (self.started, busy) = (self.started + 1, busy + 1);
                }
                if busy == 0 {
                    break;
                }
                self.receive(results.recv().expect("this thread has a sender"));
                busy -= 1;
            }
            Ok(None)
        });
        results.try_iter().for_each(|result| self.receive(result));
        self.coverage.left_out = self.taken.len() + source.remaining();
        self.coverage.seconds += began.elapsed().as_secs_f64();
        failure
    }

    /// How many states it has judged, and is likely to.
    pub fn expected(&self, source: &dyn Source) -> usize {
        self.outcomes.len() + self.taken.len() + source.expected()
    }

    fn receive(&mut self, (number, outcome): (usize, thread::Result<Result<Outcome>>)) {
        let outcome = outcome.unwrap_or_else(|panic| resume_unwind(panic));
        self.early.insert(number, outcome);
    }

    /// Counts the outcome of the oldest state that was taken.
    fn count(&mut self, source: &mut dyn Source, outcome: Outcome) {
        let task = self.taken.pop_front().expect("it has an outcome");
        source.learn(&task, outcome.digest());
        let (coverage, losses) = (&mut self.coverage, &task.state.losses);
        let alike = &mut self.identities[usize::from(outcome.failure.is_some())];
        coverage.states += 1;
        coverage.failed += usize::from(outcome.failure.is_some());
        coverage.distinct += usize::from(outcome.identity.is_none_or(|one| alike.insert(one)));
        match losses.iter().any(Loss::is_torn) {
            true => coverage.with_torn_writes += 1,
            false => coverage.with_lost_writes += losses.len().min(1),
        }
        self.outcomes.push((task, outcome));
    }
}
