//! Runs the set-up once, and then the workload under each schedule, always from the same disk.

use std::time::Duration;

use super::CrashTest;
use super::guest::{Answer, Guest};
use super::recording::{Index, Recording, Run};
use super::report::Phase;
use super::schedule::{FailingRequest, Schedule};
use super::tree::Tree;
use crate::error::{Error, ErrorKind, Result};
use crate::{FaultRule, Operation, Server};

const SNAPSHOT: &str = "set up";
/// How much longer a run may take for each call that is followed by a commit.
const TIME_FOR_A_CALL: Duration = Duration::from_millis(250);

struct Recorder<'a> {
    test: &'a CrashTest,
    guest: Guest<'a>,
    server: &'a Server,
    recording: Recording,
}

pub(super) fn record(test: &CrashTest) -> Result<Recording> {
    if test.workload.is_empty() {
        return Err(Error::invalid_input("there is no workload to record"));
    }
    test.tell(Phase::Preparing);
    let server = test.server.clone().start()?;
    let mut guest = Guest::boot(test, &server.disk())?;
    let disk = guest.vm.format_if_blank()?;
    let answer = guest.set_up().map_err(|error| match error.kind() {
        // The mount options are wrong, or the image holds another filesystem.
        ErrorKind::Refused => Error::invalid_input(disk.explain_failed_mount(error)),
        _ => error,
    })?;
    if answer.is_late || answer.timed_out || answer.status.is_some_and(|status| status != 0) {
        let message = answer.describe_end("the set-up", test);
        return Err(Error::invalid_input(message));
    }
    server.disk().snapshot(SNAPSHOT)?;
    let recording = Recording::new(Index {
        filesystem: Some(test.filesystem_name().to_owned()),
        mount_options: test.vm.mount_options.clone(),
        before: answer.tree,
        is_sharded: test.shard.is_some(),
        ..Index::default()
    })?;
    let mut recorder = Recorder {
        test,
        guest,
        server: &server,
        recording,
    };
    recorder.record_undisturbed()?;
    match test.fail {
        None => recorder.record_schedules()?,
        Some(request) => recorder.record_failures(request)?,
    }
    Ok(recorder.recording)
}

impl Recorder<'_> {
    fn record_undisturbed(&mut self) -> Result {
        let (run, _) = self.record(1, None, Schedule::Undisturbed)?;
        let digest = |tree: &Option<Tree>| tree.as_ref().map(|tree| tree.digest);
        if run.calls.is_empty() && digest(&run.after) == digest(&self.recording.index.before) {
            return Err(Error::invalid_input(
                "the workload changed nothing on the disk; it must keep its files in the folder \
                 in which it starts, /mnt",
            ));
        }
        self.recording.index.runs.push(run);
        Ok(())
    }

    fn record_schedules(&mut self) -> Result {
        let schedules = Schedule::choose(&self.recording.index.runs[0].calls);
        let runs = Some(schedules.len() + 1);
        for (number, schedule) in (2..).zip(schedules) {
            if !self.test.owns(number - 1) {
                continue;
            }
            if schedule == Schedule::SlowDisk
                && let Some(cause) = self.guest.why_no_slow_disk()?
            {
                self.recording.index.skipped.push((schedule, cause));
                continue;
            }
            let (run, _) = self.record(number, runs, schedule)?;
            self.recording.index.runs.push(run);
        }
        Ok(())
    }

    /// Fails the first request, then the second, and so on until a run makes too few.
    fn record_failures(&mut self, request: FailingRequest) -> Result {
        let (second, _) = self.record(2, None, Schedule::Undisturbed)?;
        let mut any_failed = false;
        for nth in 1.. {
            // Every shard must know whether there is a first.
            if nth > 1 && !self.test.owns(nth) {
                continue;
            }
            let schedule = Schedule::Failing {
                request,
                number: nth as u64,
            };
            let (mut run, has_failed) = self.record(nth + 1, None, schedule)?;
            if !has_failed {
                break;
            }
            any_failed = true;
            let first = &self.recording.index.runs[0];
            run.after = expected_tree(&first.after, &second.after, run.after);
            self.recording.index.runs.push(run);
        }
        self.recording.index.runs[0].is_tested &= !any_failed;
        Ok(())
    }

    /// Also returns whether a request was made to fail.
    fn record(
        &mut self,
        number: usize,
        runs: Option<usize>,
        schedule: Schedule,
    ) -> Result<(Run, bool)> {
        self.test.tell(Phase::Recording {
            run: number,
            runs,
            schedule: &schedule,
        });
        let disk = self.server.disk();
        disk.force_rollback(SNAPSHOT)?;
        self.guest.mount_for_workload()?;
        if let Schedule::Failing { request, number } = schedule {
            let operation = match request {
                FailingRequest::Write => Operation::Write,
                FailingRequest::Flush => Operation::Flush,
            };
            disk.add_fault(FaultRule::error().on([operation]).nth(number))?;
        }
        let inner = self.server.inner_disk();
        let log = self.recording.log_path(number);
        crate::crash::record(inner, &log).map_err(no_log)?;
        let first = self.recording.index.runs.first();
        let calls = first.map_or(0, |run| run.calls.len() as u32);
        let timeout = self.test.timeout.saturating_add(TIME_FOR_A_CALL * calls);
        let answer = self.guest.record(&schedule, timeout)?;
        inner.stop_recording().map_err(no_log)?;
        let has_failed = disk.faults()?.iter().any(|fault| fault.hits > 0);
        disk.clear_faults()?;
        if answer.timed_out || (answer.status != Some(0) && !has_failed) {
            return Err(self.workload_failed(&answer, &schedule));
        }
        self.guest.vm.unmount()?;
        let run = Run {
            number,
            schedule,
            is_tested: self.test.owns(number - 1),
            calls: answer.calls,
            after: answer.tree,
            log_size: 0,
            plain: None,
        };
        Ok((run, has_failed))
    }

    fn workload_failed(&self, answer: &Answer, schedule: &Schedule) -> Error {
        let mut message = answer.describe_end("the workload", self.test);
        if let Some(call) = answer.calls.last() {
            message += &format!("\nIts last call on the disk was `{call}`.");
        }
        if !self.recording.index.runs.is_empty() {
            message += &format!(
                "\nIts first run had succeeded. This one was: {schedule}. \
                 Only the disk is reset between runs."
            );
        }
        Error::invalid_input(message)
    }
}

fn no_log(error: impl std::fmt::Display) -> Error {
    Error::new(
        ErrorKind::Io,
        format!("cannot write a log in $TMPDIR: {error}"),
    )
}

/// What a run with a failed request should have left: the same as the two undisturbed ones. Only
/// for a file in which those differ is its own result believed.
fn expected_tree(first: &Option<Tree>, second: &Option<Tree>, own: Option<Tree>) -> Option<Tree> {
    let (mut expected, second) = (first.clone()?, second.as_ref()?);
    for (path, entry) in &mut expected.entries {
        let own = own.as_ref().and_then(|own| own.get(path));
        if let Some(own) = own.filter(|own| own.size > own.zeros && !second.holds(entry)) {
            expected.digest ^= own.contents;
            *entry = own.clone();
        }
    }
    Some(expected)
}
