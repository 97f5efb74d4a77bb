//! What the user can choose about a crash test, and the calls that run one.

use std::ffi::{OsStr, OsString};
use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::judge::mounter::Mounter;
use super::known::KnownFile;
use super::states::Selection;
use super::{
    FailingRequest, Phase, Recording, Report, Shard, StateName, examine, extract, record, verdict,
};
use crate::client::{Server, ServerBuilder};
use crate::error::{Context, Error, ErrorKind, Result};
use crate::protocol::shapes::{AddedSync, Shapes};
use crate::protocol::steps::Step;
use crate::util::cpu_count;
use crate::vm::{Filesystem, Vm, VmBuilder};

const DEFAULT_DISK_SIZE: u64 = 1 << 30;
const MAX_DEFAULT_JOBS: usize = 8;

/// Finds out what a power cut can leave of a program's files, on a real kernel and filesystem.
///
/// The program, called the workload, runs in a guest several times, each time with the kernel
/// writing to the disk at other moments. Every state in which a power cut could have left the disk
/// is then mounted, and a check looks at the files. So it does in the states that a model of what
/// POSIX promises allows, and what fails only there is a *risk*.
///
/// ```no_run
/// use radixblk::crash_test::CrashTest;
///
/// let test = CrashTest::new().setup("seq 20000 >notes").workload(["gzip", "notes"]);
/// let report = test.run()?;
/// assert!(report.passed(), "{:#?}", report.failures);
/// # Ok::<(), radixblk::Error>(())
/// ```
///
/// A fault of the workload is part of the [`Report`]. An error of the kind
/// [`InvalidInput`](crate::ErrorKind::InvalidInput) means that the test itself is wrong: the
/// set-up, the workload or the check fails or hangs with no crash at all.
#[derive(Clone, Debug)]
#[must_use]
pub struct CrashTest {
    pub(super) workload: Vec<OsString>,
    pub(super) setup: Option<String>,
    pub(super) check: Option<String>,
    pub(super) restart: Option<String>,
    /// The commands that start the workload's server, and that tell whether it is ready.
    pub(super) service: Option<String>,
    pub(super) ready: Option<String>,
    pub(super) vm: VmBuilder,
    pub(super) server: ServerBuilder,
    pub(super) fail: Option<FailingRequest>,
    pub(super) timeout: Duration,
    pub(super) jobs: usize,
    pub(super) selection: Selection,
    pub(super) only: Option<StateName>,
    pub(super) max_failures: usize,
    pub(super) thorough: bool,
    pub(super) has_model: bool,
    pub(super) is_strict: bool,
    pub(super) tries_fixes: bool,
    pub(super) known: Option<PathBuf>,
    pub(super) accepts: bool,
    pub(super) budget: Option<Duration>,
    /// When the budget ends, once it has begun.
    pub(super) deadline: Option<Instant>,
    /// A search that is cancelled gives what it has found, and no error.
    pub(crate) reports_when_cancelled: bool,
    /// A trial of a fix has these.
    pub(super) added_syncs: Vec<AddedSync>,
    pub(super) shapes: Shapes,
    reporter: Reporter,
}

#[derive(Clone)]
struct Reporter(Arc<dyn Fn(Phase<'_>) + Send + Sync>);

impl fmt::Debug for Reporter {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("..")
    }
}

impl Default for CrashTest {
    fn default() -> Self {
        Self {
            workload: Vec::new(),
            setup: None,
            check: None,
            restart: None,
            service: None,
            ready: None,
            vm: Vm::builder(),
            server: Server::builder().size(DEFAULT_DISK_SIZE),
            fail: None,
            timeout: Duration::from_secs(120),
            jobs: cpu_count().min(MAX_DEFAULT_JOBS),
            selection: Selection::default(),
            only: None,
            max_failures: 10,
            thorough: false,
            has_model: true,
            is_strict: false,
            tries_fixes: true,
            known: None,
            accepts: false,
            budget: None,
            deadline: None,
            reports_when_cancelled: false,
            added_syncs: Vec::new(),
            shapes: Shapes::default(),
            reporter: Reporter(Arc::new(|_| {})),
        }
    }
}

impl CrashTest {
    /// A test on a new ext4 of 1 GiB, with the default check and as yet no workload.
    pub fn new() -> Self {
        Self::default()
    }

    /// The program under test and its arguments. It starts in the disk's folder, and can run
    /// `mark TEXT` to say what it has promised so far.
    pub fn workload(mut self, words: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        self.workload = words.into_iter().map(|word| word.as_ref().into()).collect();
        self
    }

    /// A shell command that fills the folder before the workload. What it writes is durable.
    pub fn setup(mut self, command: impl Into<String>) -> Self {
        self.setup = Some(command.into());
        self
    }

    /// A shell command that starts in a recovered folder and exits 0 if all is well.
    /// `$RADIXBLK_MARKS` names a file with the marks that were reached, one to a line, and
    /// `$RADIXBLK_OUTPUT` one with what the workload had written to its standard output.
    ///
    /// The default check is for an atomic save: each file must have its old or its final contents.
    pub fn check(mut self, command: impl Into<String>) -> Self {
        self.check = Some(command.into());
        self
    }

    /// A shell command with which the program carries on after a crash. It is run after power cuts
    /// and kills that differ, and the power is then cut a second time.
    pub fn restart(mut self, command: impl Into<String>) -> Self {
        self.restart = Some(command.into());
        self
    }

    /// Makes the workload and the check the clients of a server. The shell command `start` runs in
    /// the folder before each, and has to stay in the foreground. The client runs once the shell
    /// command `ready` has exited 0. After the workload, the server gets SIGTERM.
    pub fn client_of(mut self, start: impl Into<String>, ready: impl Into<String>) -> Self {
        (self.service, self.ready) = (Some(start.into()), Some(ready.into()));
        self
    }

    /// Whether to check the states of the model, as is the default. Without it, there are no risks,
    /// and every fix is a guess.
    pub fn model(mut self, model: bool) -> Self {
        self.has_model = model;
        self
    }

    /// Whether a risk fails the test.
    pub fn strict(mut self, strict: bool) -> Self {
        self.is_strict = strict;
        self
    }

    /// Whether to run the test again with the missing syncs put in, as is the default.
    pub fn try_fixes(mut self, try_fixes: bool) -> Self {
        self.tries_fixes = try_fixes;
        self
    }

    /// A text file of faults that are counted, but do not fail the test.
    pub fn known(mut self, file: impl Into<PathBuf>) -> Self {
        self.known = Some(file.into());
        self
    }

    /// Whether to write all that is found to the [`known`](Self::known) file.
    pub fn accept(mut self, accept: bool) -> Self {
        self.accepts = accept;
        self
    }

    /// How long a call of [`run`](Self::run), or of one of its halves, may take. The time goes to
    /// the states that are most likely to fail. It is an error if it ends before the first.
    pub fn budget(mut self, budget: Duration) -> Self {
        self.budget = Some(budget);
        self
    }

    /// The guests' settings, such as the kernel, the filesystem and its mount options. The test
    /// attaches the disk. [`VmBuilder::cancel_on`] stops the whole test.
    pub fn vm(mut self, vm: VmBuilder) -> Self {
        self.vm = vm;
        self
    }

    /// The disk on which the workload is recorded. It is formatted if it is blank.
    pub fn server(mut self, server: ServerBuilder) -> Self {
        self.server = server;
        self
    }

    /// Tries errors instead of timings: one run for each write, or each flush, in which that
    /// request fails; or for each call that needs space, from which on the disk is full. The power
    /// is cut at each later mark and at the end.
    pub fn fail(mut self, request: FailingRequest) -> Self {
        self.fail = Some(request);
        self
    }

    /// How long the set-up, a run of the workload or one check may take; two minutes by default.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// How many guests check states at once. The default is the number of CPUs, up to 8.
    pub fn jobs(mut self, jobs: usize) -> Self {
        self.jobs = jobs;
        self
    }

    /// Chooses the few random states that are added to the systematic ones, and the order among
    /// states of one kind.
    pub fn seed(mut self, seed: u64) -> Self {
        self.selection.seed = seed;
        self
    }

    /// Does only the `index`th of `count` shares of the work, counted from 1.
    pub fn shard(mut self, index: usize, count: usize) -> Self {
        self.selection.shard = Shard { index, count };
        self
    }

    /// Mounts at most so many states, over all shards. Those most likely to fail come first.
    pub fn states(mut self, states: usize) -> Self {
        self.selection.states = Some(states);
        self
    }

    /// Stops when so many different states have failed; 10 by default.
    pub fn max_failures(mut self, failures: usize) -> Self {
        self.max_failures = failures;
        self
    }

    /// Takes no short cut: loses writes also where the files do not change, reads also the
    /// files that no run touches, and checks also the states whose files equal an earlier one's.
    pub fn thorough(mut self, thorough: bool) -> Self {
        self.thorough = thorough;
        self
    }

    /// Cuts the power only after the first mark with this text.
    pub fn after(mut self, mark: impl Into<String>) -> Self {
        self.selection.after = Some(mark.into());
        self
    }

    /// Checks one state of a recording and no other.
    pub fn only(mut self, state: StateName) -> Self {
        self.only = Some(state);
        self
    }

    /// Tears writes at multiples of this size, a power of two from 512. The default is 4096.
    pub fn sector_size(mut self, bytes: u64) -> Self {
        self.selection.sector_size = Some(bytes);
        self
    }

    /// Acts as a disk that ignores flushes.
    pub fn ignore_flushes(mut self, ignore: bool) -> Self {
        self.selection.ignore_flushes = ignore;
        self
    }

    /// Has `report` told what the test is doing, on the thread that runs it.
    pub fn on_progress(mut self, report: impl Fn(Phase<'_>) + Send + Sync + 'static) -> Self {
        self.reporter = Reporter(Arc::new(report));
        self
    }

    /// Records the workload and checks the recording.
    pub fn run(&self) -> Result<Report> {
        let began = Instant::now();
        if self.budget.is_some() {
            self.vm.prepare()?;
        }
        let test = self.with_clock_running();
        Ok(test.examine(&test.record()?)?.since(began))
    }

    /// The first half of [`run`](Self::run): runs the set-up, and the workload under each timing.
    pub fn record(&self) -> Result<Recording> {
        self.validate()?;
        KnownFile::open(self)?;
        self.within_budget(record::record)
    }

    /// The second half of [`run`](Self::run): mounts and checks the states of a recording. Its
    /// fixes are tried only if this test has the workload.
    pub fn examine(&self, recording: &Recording) -> Result<Report> {
        let began = Instant::now();
        let test = self.suited_to(recording)?;
        Ok(test
            .within_budget(|test| verdict::reach(test, recording))?
            .since(began))
    }

    /// As [`examine`](Self::examine), but the check runs on the host, and its `{}` is a raw image.
    pub(crate) fn examine_images(&self, recording: &Recording) -> Result<Report> {
        examine::images(self, recording)
    }

    /// Boots a guest with one state recovered and mounted, and lends it to `visit`. The guest's
    /// file [`MARKS_FILE`](super::MARKS_FILE) has the marks, and
    /// [`OUTPUT_FILE`](super::OUTPUT_FILE) the output.
    pub fn inspect<T>(
        &self,
        recording: &Recording,
        state: &StateName,
        visit: impl FnOnce(&mut Vm) -> Result<T>,
    ) -> Result<T> {
        let test = self.suited_to(recording)?;
        let mut mounter = Mounter::new(&test, recording)?;
        let task = examine::find(recording, state)?;
        let opened = mounter.take(&task, |_, state| Step::Open { state })?;
        opened.map_err(|cause| Error::new(ErrorKind::VmFailed, cause))?;
        visit(mounter.boot()?)
    }

    /// Copies the files of one state, as the kernel has recovered them, to a new or empty folder.
    pub fn extract(
        &self,
        recording: &Recording,
        state: &StateName,
        folder: impl AsRef<Path>,
    ) -> Result {
        let (test, folder) = (self.suited_to(recording)?, folder.as_ref());
        let step = format!("cannot extract to {}", folder.display());
        extract::check_destination(folder).context(&step)?;
        let task = examine::find(recording, state)?;
        let sent =
            Mounter::new(&test, recording)?.take(&task, |_, state| Step::Extract { state })?;
        let sent = sent.map_err(|cause| Error::new(ErrorKind::VmFailed, cause))?;
        extract::write(folder, &sent.changes, &sent.data).context(&step)
    }

    fn validate(&self) -> Result {
        let is_blank = |command: &Option<String>| command.as_ref().is_some_and(|c| c.trim() == "");
        let is_sector = |size: u64| size >= 512 && size.is_power_of_two();
        let Selection { shard, states, .. } = self.selection;
        let flaw = if self.vm.filesystem.is_none() {
            "--fs: a crash test needs a filesystem"
        } else if !self.vm.starts_on_whole_disk() {
            "a crash test cannot have --root disk, a partition, or a folder to start in"
        } else if is_blank(&self.check) || is_blank(&self.setup) {
            "--setup or --check: the command is empty"
        } else if [&self.restart, &self.service, &self.ready]
            .into_iter()
            .any(is_blank)
        {
            "--restart, --server or --ready: the command is empty"
        } else if self.service.is_some() && self.check.is_none() {
            "--server needs a --check, which is its client on each recovered state"
        } else if self.restart.is_some() && self.fail.is_some() {
            "--restart cannot be used with --fail"
        } else if self.is_strict && !self.has_model {
            "--strict needs the model"
        } else if self.accepts && self.known.is_none() {
            "--accept needs --known"
        } else if !shard.is_valid() {
            "--shard: expected I/N with I from 1 to N"
        } else if self.jobs == 0 || self.max_failures == 0 || states == Some(0) {
            "--jobs, --states and --max-failures are at least 1"
        } else if !self.selection.sector_size.is_none_or(is_sector) {
            "--sector-size: expected a power of two, at least 512"
        } else {
            return Ok(());
        };
        Err(Error::invalid_input(flaw))
    }

    /// The same test, with the filesystem that `recording` was made on.
    fn suited_to(&self, recording: &Recording) -> Result<Self> {
        let mut test = self.clone();
        if let Some(name) = recording.filesystem() {
            test.vm.filesystem = Filesystem::from_name(name);
        }
        if test.vm.mount_options.is_empty() {
            test.vm.mount_options = recording.origin.mount_options.clone();
        }
        test.validate()?;
        Ok(test)
    }

    pub(super) fn tell(&self, phase: Phase<'_>) {
        if !(self.is_trial() && matches!(phase, Phase::Found { .. })) {
            (self.reporter.0)(phase);
        }
    }

    pub(super) fn is_trial(&self) -> bool {
        !self.added_syncs.is_empty()
    }

    pub(super) fn filesystem_name(&self) -> &'static str {
        self.vm.filesystem.map_or("none", Filesystem::name)
    }
}
