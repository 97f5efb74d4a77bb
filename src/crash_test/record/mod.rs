//! Runs the set-up once, and then the workload under each timing, always from the same disk.
//!
//! `timings` chooses those, and `restarts` the first crashes before a second. `recording` holds the
//! result, `run` one run of it, and `file` stores it.

mod file;
mod recording;
mod restarts;
mod run;
pub mod timings;

use std::fs::File;
use std::io::{Seek, SeekFrom, Write};
use std::sync::Mutex;
use std::time::{Duration, Instant};

pub use recording::Recording;
pub use run::Run;

use super::locate::Locator;
use super::steps::{self, describe_end, listing_in};
use super::trace::{Crashed, Event, FailingRequest, Listing, Printed, Timing};
use super::{CrashTest, Phase, host_paths};
use crate::client::Server;
use crate::control::protocol::{FaultRule, Operation};
use crate::error::{Context, Error, ErrorKind, Result};
use crate::image::Digest;
use crate::protocol::Question;
use crate::protocol::steps::{Findings, RunPlan, Step};
use crate::util::lock;
use crate::vm::{Root, StepReport, Vm};
use crate::writelog::{self, State};
use recording::{HASH, Origin};
use run::{Restart, RunFacts, START_MARK};

const SNAPSHOT: &str = "set up";
const NO_LOG: &str = "cannot write a log in $TMPDIR";

struct Recorder<'a> {
    test: &'a CrashTest,
    vm: Vm,
    server: &'a Server,
    recording: Recording,
    locator: Locator,
    /// The highest number that a run has, and how many runs there will be if that is known.
    last_number: usize,
    runs: Option<usize>,
    /// Under a budget: when the recording has to end, and how long its last run took.
    deadline: &'a Mutex<Option<Instant>>,
    last_duration: Duration,
}

/// A run that has ended.
struct Recorded {
    facts: RunFacts,
    /// Its log, and after that its data.
    log: File,
    has_failed_request: bool,
    findings: Findings,
}

/// What comes before a restart.
enum FirstCrash {
    /// `run` is a position in the recording.
    PowerCut {
        run: usize,
        state: State,
    },
    Kill {
        calls: u64,
    },
}

impl FirstCrash {
    fn kill_point(&self) -> Option<u64> {
        match self {
            Self::PowerCut { .. } => None,
            Self::Kill { calls } => Some(*calls),
        }
    }
}

pub fn record(test: &CrashTest) -> Result<Recording> {
    if test.workload.is_empty() {
        return Err(Error::invalid_input("there is no workload to record"));
    }
    test.tell(Phase::Preparing);
    let deadline = Mutex::new(None);
    let is_late = || lock(&deadline).is_some_and(|deadline| Instant::now() >= deadline);
    test.cancelled_when(is_late, |watched| {
        let server = test.server.clone().start()?;
        let mut recorder = Recorder::new(watched, &server, &deadline)?;
        recorder.set_up()?;
        recorder.record_undisturbed()?;
        // The other half of the time is for the search.
        *lock(&deadline) = test.share_of_time(2);
        match recorder.record_the_rest() {
            Err(error) if error.kind() == ErrorKind::Cancelled && is_late() => {
                recorder.recording.origin.is_cut_short = true;
            }
            result => result?,
        }
        Ok(recorder.recording)
    })
}

/// The next run would see the kernel's memory of this one, and not the disk.
fn refuse_busy_disk(subject: &str, findings: &Findings) -> Result {
    let message = format!("{subject} leaves the disk in use, as a loop device or a namespace does");
    match findings.is_disk_busy {
        true => Err(Error::invalid_input(message)),
        false => Ok(()),
    }
}

impl<'a> Recorder<'a> {
    fn new(
        test: &'a CrashTest,
        server: &'a Server,
        deadline: &'a Mutex<Option<Instant>>,
    ) -> Result<Self> {
        Ok(Self {
            test,
            vm: steps::boot(test, server)?,
            server,
            recording: Recording::new(Origin {
                filesystem: Some(test.filesystem_name().to_owned()),
                mount_options: test.vm.mount_options.clone(),
                hash: Some(HASH.into()),
                is_sharded: test.selection.shard.count > 1,
                no_model: (!test.has_model).then(|| "it was recorded with --no-model".into()),
                ..Origin::default()
            }),
            locator: Locator::new(test.vm.root == Root::Host),
            last_number: 1,
            runs: None,
            deadline,
            last_duration: Duration::ZERO,
        })
    }

    fn take(&mut self, step: Step) -> Result<StepReport> {
        self.vm.take_step(step, self.test.timeout)
    }

    fn set_up(&mut self) -> Result {
        let disk = self.vm.format_if_blank()?;
        let script = steps::script(&self.vm, &self.test.setup);
        let mut report = match self.take(Step::SetUp { script }) {
            // The mount options are wrong, or the image holds another filesystem.
            Err(error) if error.kind() == ErrorKind::Refused => {
                let error = disk.explain_failed_mount(error);
                return Err(error.with_kind(ErrorKind::InvalidInput));
            }
            other => other?,
        };
        if self.test.setup.is_some() && report.findings.status != Some(0) {
            let message = describe_end("the set-up", &report.findings, self.test);
            return Err(Error::invalid_input(message));
        }
        refuse_busy_disk("the set-up", &report.findings)?;
        self.recording.origin.before = listing_in(&mut report);
        self.server.disk().snapshot(SNAPSHOT).map(drop)
    }

    fn record_undisturbed(&mut self) -> Result {
        let run = self.record(1, Timing::Undisturbed, None)?;
        let digest = |listing: &Option<Listing>| listing.as_ref().map(|listing| listing.digest);
        if !run.facts.events.iter().any(|event| event.call().is_some())
            && digest(&run.facts.after) == digest(&self.recording.origin.before)
        {
            return Err(Error::invalid_input(format!(
                "the workload changed nothing on the disk; it must keep its files in the folder \
                 in which it starts, {}",
                self.vm.mount_point().display()
            )));
        }
        self.add(run)
    }

    fn record_the_rest(&mut self) -> Result {
        match self.test.fail {
            Some(request) => self.record_failures(request)?,
            None => self.record_timings()?,
        }
        self.runs = None;
        match self.test.restart {
            Some(_) => self.record_restarts(),
            None => Ok(()),
        }
    }

    /// The model's run has the last number. It comes early, in case the time runs out.
    fn record_timings(&mut self) -> Result {
        let mut timings =
            Vec::from_iter((2..).zip(timings::choose(self.recording.runs[0].calls())));
        if self.test.has_model {
            timings.insert(
                usize::from(!self.test.is_strict),
                (timings.len() + 2, Timing::Model),
            );
        }
        self.last_number = timings.len() + 1;
        self.runs = Some(self.last_number);
        for (number, timing) in timings {
            if self.test.selection.shard.owns(number - 1) {
                let run = self.record(number, timing, None)?;
                self.add(run)?;
            }
        }
        Ok(())
    }

    /// Keeps a run, unless the guest could not do what its timing asks.
    fn add(&mut self, run: Recorded) -> Result {
        let origin = &mut self.recording.origin;
        if let Some(cause) = run.findings.unmodelled {
            origin.no_model = Some(cause);
        } else if let (Timing::SlowDisk, Some(cause)) =
            (&run.facts.timing, run.findings.cannot_hold)
        {
            let needs = "the guest's kernel needs CONFIG_BLK_DEV_THROTTLING and CONFIG_MEMCG";
            origin
                .skipped
                .push((Timing::SlowDisk, format!("{needs} ({cause})")));
        } else {
            self.recording.add(run.facts, run.log).context(NO_LOG)?;
        }
        Ok(())
    }

    /// Fails the first request, then the second, and so on until a run makes too few.
    fn record_failures(&mut self, request: FailingRequest) -> Result {
        let second = self.record(2, Timing::Undisturbed, None)?.facts;
        for nth in 1.. {
            // Every shard must know whether there is a first.
            if nth > 1 && !self.test.selection.shard.owns(nth) {
                continue;
            }
            let number = nth as u64;
            let mut run = self.record(nth + 1, Timing::Failing { request, number }, None)?;
            if !run.has_failed_request {
                break;
            }
            let first = &mut self.recording.runs[0].facts;
            first.is_tested = false;
            run.facts.after = expected_files(first, &second, run.facts.after);
            self.add(run)?;
        }
        Ok(())
    }

    fn roll_back(&self) -> Result {
        self.server.disk().force_rollback(SNAPSHOT).map(drop)
    }

    /// Writes what a power cut has left over what the set-up has.
    fn put_on_disk(&self, crash: &FirstCrash) -> Result {
        let FirstCrash::PowerCut { run, state } = crash else {
            return Ok(());
        };
        let (first, disk) = (&self.recording.runs[0], self.server.inner_disk());
        let set_up = State::at(first.log().setup_entries);
        let crashed = &self.recording.runs[*run].replay;
        Ok(writelog::overwrite(
            disk,
            (&first.replay, &set_up),
            (crashed, state),
        )?)
    }

    /// A first crash comes with its number.
    fn record(
        &mut self,
        number: usize,
        timing: Timing,
        crash: Option<(usize, &FirstCrash)>,
    ) -> Result<Recorded> {
        let began = Instant::now();
        if let Some(deadline) = lock(self.deadline)
            .as_mut()
            .filter(|end| began + self.last_duration > **end)
        {
            *deadline = began;
            return Err(Error::new(
                ErrorKind::Cancelled,
                "there is no time for another run",
            ));
        }
        self.test.tell(Phase::Recording {
            run: self.runs.map_or(number, |_| self.recording.runs.len() + 1),
            runs: self.runs,
            schedule: &timing,
        });
        let (mut log, mut report, has_failed_request) =
            self.run_logged(number, &timing, crash.map(|one| one.1))?;
        let mut events = match crash {
            Some((_, FirstCrash::PowerCut { run, state })) => {
                let run = &self.recording.runs[*run];
                let earlier = &run.facts.events[..run.events_before(state.cut)];
                [earlier, &[Event::Restart(Crashed::PowerCut)]].concat()
            }
            _ => Vec::new(),
        };
        let (unlogged, after) = (events.len(), listing_in(&mut report));
        self.recording.origin.untouched = after.as_ref().map_or(Vec::new(), Listing::untouched);
        events.extend(
            report
                .logged
                .into_iter()
                .filter_map(|question| self.event_of(question)),
        );
        let facts = RunFacts {
            number,
            timing,
            is_tested: self.test.selection.shard.owns(number - 1),
            calls: None,
            log_size: log.seek(SeekFrom::End(0))?,
            data_size: report.data.len() as u64,
            changes: report
                .changes
                .into_iter()
                .map(|(event, change)| (unlogged + event, change))
                .collect(),
            restart: crash.map(|(first_crash, _)| Restart {
                first_crash,
                unlogged,
                failure: None,
            }),
            after,
            events,
        };
        log.write_all(&report.data).context(NO_LOG)?;
        log.rewind()?;
        if crash.is_none() {
            self.check_ending(&report.findings, &facts, has_failed_request)?;
        }
        refuse_busy_disk("the workload", &self.take(Step::Unmount)?.findings)?;
        self.last_duration = began.elapsed();
        Ok(Recorded {
            facts,
            log,
            has_failed_request,
            findings: report.findings,
        })
    }

    /// Returns the log, what the guest has told, and whether a request was made to fail.
    fn run_logged(
        &mut self,
        number: usize,
        timing: &Timing,
        crash: Option<&FirstCrash>,
    ) -> Result<(File, StepReport, bool)> {
        let (disk, inner) = (self.server.disk(), self.server.inner_disk());
        self.roll_back()?;
        let log = tempfile::NamedTempFile::with_prefix("radixblk-crash-").context(NO_LOG)?;
        // Only the first log holds what the set-up wrote.
        match number {
            1 => writelog::record(inner, log.path()),
            _ => writelog::record_from(inner, log.path(), Digest::blank()),
        }
        .context(NO_LOG)?;
        let log = log.into_file();
        crash.map_or(Ok(()), |crash| self.put_on_disk(crash))?;
        self.take(Step::Mount)?;
        inner.mark(START_MARK).context(NO_LOG)?;
        if let Timing::Failing { request, number } = *timing {
            let operation = match request {
                FailingRequest::Write => Some(Operation::Write),
                FailingRequest::Flush => Some(Operation::Flush),
                FailingRequest::Space => None,
            };
            if let Some(operation) = operation {
                disk.add_fault(FaultRule::error().on([operation]).nth(number))?;
            }
        }
        let plan = self.plan(timing, crash);
        let report = self.take(Step::Record { plan });
        // A log that could not be written is the cause of whatever else went wrong.
        inner.stop_recording().context(NO_LOG)?;
        let report = report?;
        let has_failed = disk.faults()?.iter().any(|fault| fault.hits > 0);
        disk.clear_faults()?;
        let has_failed = has_failed || report.findings.has_run_out_of_space;
        Ok((log, report, has_failed))
    }

    fn plan(&self, timing: &Timing, crash: Option<&FirstCrash>) -> RunPlan {
        let (test, resolve) = (self.test, |words: &[_]| self.vm.resolve(words));
        RunPlan {
            timing: timing.clone(),
            workload: match crash {
                Some(FirstCrash::PowerCut { .. }) => Vec::new(),
                _ => host_paths::in_command(&test.workload, &resolve),
            },
            calls_until_kill: crash.and_then(FirstCrash::kill_point),
            restart: crash.and_then(|_| steps::script(&self.vm, &test.restart)),
            service: steps::service(&self.vm, test),
            has_unseen_calls: self.recording.unexplained_change().is_some(),
            // A report names the calls of these runs in its advice.
            wants_stacks: matches!(timing, Timing::Model | Timing::Failing { .. }),
            syncs: test.added_syncs.clone(),
            shapes: test.shapes.clone(),
        }
    }

    fn event_of(&mut self, question: Question) -> Option<Event> {
        match question {
            Question::Call { mut call, stack } => {
                call.frames = self.locator.locate(&stack);
                Some(Event::Call(call))
            }
            Question::Mark { text } => Some(Event::Mark(text)),
            Question::Printed { bytes } => Some(Event::Output(Printed::new(bytes))),
            Question::Killed => Some(Event::Restart(Crashed::Killed)),
            Question::Module { .. } => None,
        }
    }

    /// After a failed request, a workload may end with any status and leave a broken filesystem.
    fn check_ending(&self, findings: &Findings, run: &RunFacts, has_failed: bool) -> Result {
        if findings.status.is_some() && has_failed {
            return Ok(());
        }
        if findings.status == Some(0) && findings.server.is_none() {
            let unread = |cause| Error::new(ErrorKind::Refused, format!("cannot list {cause}"));
            return findings.broken.as_ref().map(unread).map_or(Ok(()), Err);
        }
        let mut message = describe_end("the workload", findings, self.test);
        if let Some(call) = run.events.iter().rev().find_map(Event::call) {
            message += &format!("\nIts last call on the disk was `{call}`.");
        }
        if run.number > 1 {
            message += &format!(
                "\nIts first run had succeeded. This one was: {}. \
                 Only the disk is reset between runs.",
                run.timing
            );
        }
        Err(Error::invalid_input(message))
    }
}

/// What a run with a failed request should have left: the same as the two undisturbed ones. Only
/// for a file in which those differ is its own result believed.
fn expected_files(first: &RunFacts, second: &RunFacts, own: Option<Listing>) -> Option<Listing> {
    let (mut expected, second) = (first.after.clone()?, second.after.as_ref()?);
    for (path, entry) in &mut expected.entries {
        let own = own.as_ref().and_then(|own| own.get(path));
        if let Some(own) = own.filter(|own| own.size > own.zeros && !second.holds(entry)) {
            expected.digest ^= own.contents;
            *entry = own.clone();
        }
    }
    Some(expected)
}
