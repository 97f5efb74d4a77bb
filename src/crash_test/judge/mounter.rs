//! A disk, and a guest that recovers each state which is put on it.
//!
//! A guest can fail for reasons of its own, or of the host's. So a state is blamed for what the
//! kernel cannot do only if that happens twice, the second time in a new guest.

use std::collections::HashSet;

use crate::client::Server;
use crate::crash_test::record::{Recording, Run};
use crate::crash_test::states::Task;
use crate::crash_test::trace::{Entry, Listing};
use crate::crash_test::{CrashTest, StateName, steps};
use crate::error::{Context, Error, ErrorKind, Result};
use crate::protocol::changes::Edit;
use crate::protocol::steps::{Findings, StateFacts, Step};
use crate::vm::{StepReport, Vm};
use crate::writelog::{LiveDisk, State};

const KEPT_AT_ONCE: usize = 1 << 20;

pub struct Mounter<'a> {
    pub test: &'a CrashTest,
    pub runs: &'a [Run],
    /// What the guest does not read, and the listing that has it.
    unread: Vec<(String, u64)>,
    before: Option<&'a Listing>,
    /// Is dropped when it cannot be trusted, and boots again for the next state.
    vm: Option<Vm>,
    /// The runs whose data and output that guest has been sent.
    sent: HashSet<usize>,
    disk: LiveDisk<'a>,
    server: Server,
}

/// The second `Err` says why the filesystem did not recover.
pub type Recovered<T = StepReport> = Result<Result<T, String>>;

impl<'a> Mounter<'a> {
    pub fn new(test: &'a CrashTest, recording: &'a Recording) -> Result<Self> {
        let first = &recording.runs[0].replay;
        let server = Server::builder().size(first.size());
        let server = server.block_size(first.log().block_size as u32).start()?;
        Ok(Self {
            test,
            runs: &recording.runs,
            unread: recording.origin.left_unread(test),
            before: recording.origin.before.as_ref(),
            vm: None,
            sent: HashSet::new(),
            disk: LiveDisk::new(first, server.inner_disk())?,
            server,
        })
    }

    pub fn boot(&mut self) -> Result<&mut Vm> {
        let vm = match self.vm.take() {
            Some(vm) => vm,
            None => {
                self.sent.clear();
                steps::boot(self.test, &self.server)?
            }
        };
        Ok(self.vm.insert(vm))
    }

    /// The files in a state.
    pub fn list(&mut self, task: &Task) -> Recovered<Listing> {
        let report = self.take(task, |_, state| Step::Visit {
            state,
            known: Vec::new(),
            check: None,
        })?;
        Ok(report.map(|mut report| steps::listing_in(&mut report).unwrap_or_default()))
    }

    /// What makes a state of the model of the folder with which its run began.
    pub fn edits(&self, task: &Task) -> Vec<Edit> {
        let model = self.runs[task.run].model.as_ref();
        let edits = model.and_then(|model| Some(model.edits(&model.cut_of(&task.state)?)));
        edits.unwrap_or_default()
    }

    /// Puts what the set-up has left in the place of each entry that the guest has not read.
    fn add_unread(&self, entries: &mut Vec<Entry>) {
        let unread = Vec::from_iter(entries.extract_if(.., |entry| entry.is_untouched));
        for Entry { path, .. } in &unread {
            entries.extend(self.before.iter().flat_map(|all| all.tree(path)).cloned());
        }
    }

    fn send_run(&mut self, index: usize) -> Result {
        let (run, timeout) = (&self.runs[index], self.test.timeout);
        if self.sent.insert(index) {
            for (is_printed, all) in [(false, run.data()?), (true, run.printed())] {
                for bytes in all.chunks(KEPT_AT_ONCE).map(<[u8]>::to_vec) {
                    let run = index as u64;
                    self.boot()?.take_step(
                        Step::Keep {
                            run,
                            is_printed,
                            bytes,
                        },
                        timeout,
                    )?;
                }
            }
        }
        Ok(())
    }

    /// Puts the disk in a state, and has the guest take a step on it.
    pub fn take(&mut self, task: &Task, step: impl Fn(&Vm, StateFacts) -> Step) -> Recovered {
        let (run, timeout) = (&self.runs[task.run], self.test.timeout);
        let state = StateFacts {
            name: StateName::of(run, &task.state).to_string(),
            marks: run.marks_before(task.state.cut).map(String::from).collect(),
            run: task.run as u64,
            printed: run.promises_before(task.state.cut).printed,
            edits: self.edits(task),
            untouched: self.unread.clone(),
        };
        let on_disk = run
            .model
            .as_ref()
            .map_or_else(|| task.state.clone(), |_| State::at(run.start));
        let (mut has_failed, mut has_vanished) = (false, false);
        loop {
            let disk = self.server.inner_disk();
            self.disk.show(disk, &run.replay, &on_disk)?;
            self.boot()?;
            let sent = self.send_run(task.run);
            let vm = self.boot()?;
            let cause = match sent.and_then(|()| vm.take_step(step(vm, state.clone()), timeout)) {
                Ok(StepReport {
                    findings:
                        Findings {
                            unmodelled: Some(cause),
                            ..
                        },
                    ..
                }) => {
                    self.vm = None;
                    let message = format!(
                        "the state {} of the model cannot be built: {cause}",
                        state.name
                    );
                    return Err(Error::new(ErrorKind::Refused, message));
                }
                Ok(mut report) if report.findings.broken.is_none() => {
                    self.add_unread(&mut report.entries);
                    self.vm.take_if(|_| report.findings.is_disk_busy);
                    return Ok(Ok(report));
                }
                Ok(report) => report.findings.broken,
                Err(error) if error.kind() != ErrorKind::VmFailed => return Err(error),
                Err(error) if vm.kernel_is_to_blame() => Some(error.to_string()),
                Err(error) if has_vanished => {
                    return Err(error).context("QEMU ended twice, and its kernel told of no fault");
                }
                Err(_) => None,
            };
            self.vm = None;
            match cause {
                Some(cause) if has_failed => return Ok(Err(cause)),
                Some(_) => has_failed = true,
                None => has_vanished = true,
            }
        }
    }
}
