//! What a crash test found. `text` and `images` put it in words.

mod chart;
mod html;
mod images;
mod junit;
mod markup;
#[cfg(test)]
mod tests;
mod text;
mod timeline;
pub mod warnings;

use std::fmt;
use std::str::FromStr;
use std::time::{Duration, Instant};

use serde::{Serialize, Serializer};

pub use images::describe_state;

use super::record::Run;
use super::search::Search;
use super::trace::{Call, CallKind, Event, Timing};
use super::{CrashTest, FileReport, Fix};
use crate::error::{Error, Result};
use crate::util::quote;
use crate::writelog::State;

/// What a report gives as the filesystem if the check got raw images.
pub const NO_FILESYSTEM: &str = "none";

/// The result of a crash test. `radixblk crash-test --json` prints the same fields.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
#[must_use = "a test that found a fault still returns `Ok`"]
pub struct Report {
    /// Whether there is no failure, and for a strict test no risk either.
    pub passed: bool,
    /// False if the search was cut short, or could not cover all that the workload did. A pass then
    /// says less. [`Coverage::left_out`] or a warning has the reason.
    pub complete: bool,
    /// The filesystem's name.
    pub filesystem: String,
    /// The failures, one for each cause, that a real filesystem has shown.
    pub failures: Vec<FailureGroup>,
    /// Those that only the model of what POSIX promises has shown.
    pub risks: Vec<FailureGroup>,
    /// The failures and risks that the file of known faults lists. They are in neither list above.
    pub known: Vec<FailureGroup>,
    /// The entries of that file that a complete search has not shown.
    pub no_longer_shown: Vec<String>,
    /// What was searched.
    pub coverage: Coverage,
    /// Reasons to trust a pass less, each a sentence.
    pub warnings: Vec<String>,
    /// How long the test took.
    pub seconds: f64,
    #[serde(skip)]
    pub(super) timeout: Duration,
    #[serde(skip)]
    pub(super) stop: Option<Stop>,
    #[serde(skip)]
    pub(super) is_strict: bool,
    /// The workload as shell words. It is empty if a log was checked.
    #[serde(skip)]
    pub(super) workload: String,
}

/// What has ended a search other than its failures.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stop {
    States,
    Budget,
    Interrupt,
}

impl Report {
    /// Whether there is no failure, and for a strict test no risk either.
    pub fn passed(&self) -> bool {
        self.failures.is_empty() && (self.risks.is_empty() || !self.is_strict)
    }

    /// One HTML page that needs no other file, with a timeline of each fault. It quotes the lines of
    /// source that a fix is about, if their files can be read.
    pub fn to_html(&self) -> String {
        html::page(self)
    }

    /// JUnit XML, with a test case for each fault and one for the search. A fault that does not fail
    /// the test counts as skipped, and so does an incomplete search.
    pub fn to_junit(&self) -> String {
        junit::document(self)
    }

    /// A report with no failure yet. Each search comes with whether its states are real.
    pub(super) fn of_searches<'a>(
        test: &CrashTest,
        runs: &[Run],
        searches: impl IntoIterator<Item = (&'a Search, bool)>,
    ) -> Self {
        let (mut coverage, mut counts) = (Coverage::default(), vec![(0, 0); runs.len()]);
        for (search, is_real) in searches {
            coverage.add(&search.coverage, is_real);
            for (task, outcome) in &search.outcomes {
                counts[task.run].0 += 1;
                counts[task.run].1 += usize::from(outcome.failure.is_some());
            }
        }
        for (run, (states, failed)) in runs.iter().zip(counts) {
            let calls = run.calls().map(|call| call.count);
            if run.facts.is_tested || states > 0 {
                coverage.runs.push(RunCoverage {
                    number: run.facts.number,
                    schedule: run.facts.timing.clone(),
                    is_restart: run.facts.restart.is_some(),
                    calls: calls.fold(0, u64::saturating_add),
                    states,
                    failed,
                });
            }
        }
        coverage.runs.sort_by_key(|run| run.number);
        let words = test
            .workload
            .iter()
            .map(|word| quote(&word.to_string_lossy()));
        Self {
            passed: true,
            complete: coverage.left_out == 0,
            filesystem: NO_FILESYSTEM.into(),
            failures: Vec::new(),
            risks: Vec::new(),
            known: Vec::new(),
            no_longer_shown: Vec::new(),
            warnings: Vec::new(),
            seconds: coverage.seconds,
            coverage,
            timeout: test.timeout,
            stop: None,
            is_strict: test.is_strict,
            workload: Vec::from_iter(words).join(" "),
        }
    }

    /// The same report, of a test that has run from `began` until now.
    pub(crate) fn since(self, began: Instant) -> Self {
        let seconds = began.elapsed().as_secs_f64();
        Self { seconds, ..self }
    }

    /// As `radixblk crash-test` prints it, without the warnings.
    pub(crate) fn text(&self) -> String {
        match self.filesystem.as_str() {
            NO_FILESYSTEM => images::text(self),
            _ => text::text(self),
        }
    }
}

/// What a crash test searched.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Coverage {
    /// The runs of the workload.
    pub runs: Vec<RunCoverage>,
    /// How many states the kernel mounted.
    pub states: usize,
    /// How many states of the real filesystem failed.
    pub failed: usize,
    /// How many of all the states came from the model.
    pub modelled: usize,
    /// How many of those failed.
    pub risky: usize,
    /// How many were checked. The others had the same files and marks as one of these.
    pub distinct: usize,
    /// In how many the disk lost whole writes from its cache, and tore none.
    pub with_lost_writes: usize,
    /// In how many it tore a write.
    pub with_torn_writes: usize,
    /// How many states were left out for a limit on states, time or failures. A full search has at
    /// least so many more, since what these show can call for further ones.
    pub left_out: usize,
    /// How long it took to mount and check the states, once the guests were up.
    pub seconds: f64,
}

impl Coverage {
    fn add(&mut self, other: &Self, is_real: bool) {
        self.states += other.states;
        self.distinct += other.distinct;
        self.left_out += other.left_out;
        self.seconds += other.seconds;
        if is_real {
            self.failed += other.failed;
            self.with_lost_writes += other.with_lost_writes;
            self.with_torn_writes += other.with_torn_writes;
        } else {
            self.modelled += other.states;
            self.risky += other.failed;
        }
    }
}

/// One run of the workload, and its share of a [`Coverage`].
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct RunCoverage {
    /// Its number, from 1.
    pub number: usize,
    /// How the kernel and the disk behaved.
    pub schedule: Timing,
    /// Whether it is a restart after a first crash.
    pub is_restart: bool,
    /// How many system calls of the workload changed or synced the folder.
    pub calls: u64,
    /// How many of its states were mounted.
    pub states: usize,
    /// How many of those failed.
    pub failed: usize,
}

/// A group of failed states that seem to have one cause, told by the simplest of them.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct FailureGroup {
    /// How it failed.
    pub kind: FailureKind,
    /// The end of what the check printed, or what the default check or the kernel found.
    pub output: String,
    /// How many states failed in this way.
    pub states: usize,
    /// The state that is told here.
    pub state: StateName,
    /// How the kernel and the disk behaved in its run.
    pub schedule: Timing,
    /// How many writes the disk lost or tore, of those that no flush had covered.
    pub lost_writes: usize,
    /// How many calls and marks came before the cut.
    pub cut: usize,
    /// The last of them.
    pub events_before: Vec<Event>,
    /// The first that came after it. One of them may have been under way.
    pub events_after: Vec<Event>,
    /// The marks that were reached.
    pub marks: Vec<String>,
    /// The files that the workload or the crash changed, the worst first.
    pub files: Vec<FileReport>,
    /// What the workload had changed but not synced.
    pub unsynced: Vec<Unsynced>,
    /// The changes to the program that would rule this state out; none if they cannot be told.
    pub fix: Vec<Fix>,
    /// How many more times the workload needs that sync, as in the other rounds of a loop.
    pub fix_repeats: usize,
    /// Whether the test was run again with all such fixes of its report put in, and passed.
    /// Otherwise `fix` is a guess.
    pub fix_is_tried: bool,
    /// The calls that `fix` is about, with their places in the program.
    pub fix_calls: Vec<Call>,
    /// The lines by which a file of known faults lists it.
    pub causes: Vec<String>,
    /// A command that checks just this state. Only `radixblk crash-test` fills it in.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub repeat: Option<String>,
    /// Likewise, a command that opens a shell in this state.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub shell: Option<String>,
    /// Likewise, the file in which this state's image was kept, if the check got raw images.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub image: Option<String>,
    /// For such a check, what the disk lost.
    #[serde(skip)]
    pub(super) on_the_disk: String,
    /// All events of its run, of which `cut` came before the power failed.
    #[serde(skip)]
    pub(super) events: Vec<Event>,
    /// What became of each event that no sync had covered, in order and by its position.
    #[serde(skip)]
    pub(super) fates: Vec<(usize, Fate)>,
}

/// What a crash has made of a change that was not synced.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fate {
    Kept,
    Lost,
    /// A part of it is lost.
    Torn,
}

impl FailureGroup {
    /// What went wrong, in one line.
    pub fn headline(&self) -> String {
        match self.kind {
            FailureKind::NotAtomic => self.output.lines().next().unwrap_or_default().into(),
            kind => kind.to_string(),
        }
    }

    /// Replaces its fix by those of all `others` together.
    pub(super) fn take_fixes_of(&mut self, others: &[Self]) {
        self.fix = Vec::from_iter(others.iter().flat_map(|one| one.fix.clone()));
        self.fix_calls = Vec::from_iter(others.iter().flat_map(|one| one.fix_calls.clone()));
        self.fix_repeats = others.iter().map(|one| one.fix_repeats).sum();
    }
}

/// The ways in which a state can fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(tag = "kind", rename_all = "kebab-case")]
#[non_exhaustive]
pub enum FailureKind {
    /// The check ended with a status other than 0.
    Check {
        /// The status as a shell gives it, so 128 and more for a signal.
        status: i32,
    },
    /// The check took too long.
    CheckTimedOut,
    /// The default check found that a save was not atomic.
    NotAtomic,
    /// The kernel could not mount or read the filesystem. That is not the workload's fault.
    Filesystem,
    /// The server ended before its check did.
    ServerEnded {
        /// Its status as a shell gives it.
        status: i32,
    },
    /// The server never got ready.
    ServerNotReady,
    /// The restart failed after a first crash.
    Restart {
        /// Its status as a shell gives it, unless it timed out.
        status: Option<i32>,
    },
}

impl FailureKind {
    /// Whether it is worth checking further states to find the cause. A time-out is not.
    pub(super) fn is_diagnosed(self) -> bool {
        matches!(
            self,
            Self::Check { .. } | Self::NotAtomic | Self::ServerEnded { .. }
        )
    }
}

impl fmt::Display for FailureKind {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = match self {
            Self::Check { status } => &format!("the check ended with status {status}"),
            Self::CheckTimedOut => "the check timed out",
            Self::NotAtomic => "a file is damaged",
            Self::Filesystem => "the filesystem did not recover, which is no fault of the workload",
            Self::ServerEnded { status } => &format!("the server ended with status {status}"),
            Self::ServerNotReady => "the server never got ready",
            Self::Restart {
                status: Some(status),
            } => &format!("the restart ended with status {status}"),
            Self::Restart { status: None } => "the restart timed out",
        };
        formatter.pad(text)
    }
}

/// A change that no fsync had covered when the power failed.
#[derive(Clone, Debug, Serialize)]
#[serde(tag = "kind", rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Unsynced {
    /// Data that was written to a file.
    Data {
        /// The file's name at the cut.
        path: String,
        /// How much was written. What is stored through a mapping is not counted.
        bytes: u64,
        /// Whether the crash seems to have lost some of it.
        lost: bool,
    },
    /// A name that was made, moved or removed.
    Name {
        /// The call that did so.
        call: Call,
        /// Whether the crash undid it.
        lost: bool,
    },
    /// A truncation, an allocation, or a change of a file's attributes.
    Metadata {
        /// The call that made it.
        call: Call,
        /// Whether the crash undid it.
        lost: bool,
    },
}

impl Unsynced {
    pub(super) fn of_call(call: Call, lost: bool) -> Self {
        match call.operation {
            CallKind::Truncate | CallKind::Allocate | CallKind::Attributes => {
                Self::Metadata { call, lost }
            }
            _ => Self::Name { call, lost },
        }
    }
}

/// Names one crash state of a [`Recording`](super::Recording), as in `2/57,41`: the run, how many
/// entries of its log were issued, and which of them were lost. In a model's run, events stand in
/// place of the entries.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StateName {
    /// `None` stands for the first.
    pub(crate) run: Option<usize>,
    pub(crate) state: State,
}

impl StateName {
    pub(super) fn of(run: &Run, state: &State) -> Self {
        Self {
            run: Some(run.facts.number),
            state: state.clone(),
        }
    }

    /// The number of its run.
    pub fn run(&self) -> usize {
        self.run.unwrap_or(1)
    }
}

impl fmt::Display for StateName {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.run {
            Some(run) => write!(formatter, "{run}/{}", self.state),
            None => self.state.fmt(formatter),
        }
    }
}

impl FromStr for StateName {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (run, state) = match text.split_once('/') {
            Some((run, state)) => (Some(run.trim().parse()), state),
            None => (None, text),
        };
        let no_run = |_| Error::invalid_input("expected the number of a run before the /");
        Ok(Self {
            run: run.transpose().map_err(no_run)?,
            state: state.parse().map_err(Error::invalid_input)?,
        })
    }
}

impl Serialize for StateName {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// What a crash test is doing.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Phase<'a> {
    /// A guest is booting, or the set-up is running in it.
    Preparing,
    /// The workload is about to run.
    Recording {
        /// The number of this run, from 1.
        run: usize,
        /// How many runs there will be, if that is known yet.
        runs: Option<usize>,
        /// Its timing.
        schedule: &'a Timing,
    },
    /// States are being mounted and checked.
    Checking {
        /// How many are done.
        done: usize,
        /// How many are planned. This grows when the first have shown where to look closer.
        total: usize,
        /// How many have failed.
        failed: usize,
    },
    /// A fault has shown for the first time. The report may tell it by a simpler state.
    Found {
        /// The state that has shown it.
        failure: &'a FailureGroup,
        /// Whether that is a state of the model.
        is_risk: bool,
    },
    /// The test is about to run again, with syncs put in.
    Trying {
        /// In how many places.
        syncs: usize,
    },
}
