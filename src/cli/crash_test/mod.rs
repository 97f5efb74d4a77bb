//! `radixblk crash-test`: its arguments, and which of its two forms they ask for.
//!
//! `run` carries the test out, `display` shows its progress, `repeat` keeps its failures, and
//! `reports` writes its result to files.

mod display;
mod repeat;
mod reports;
mod run;

use std::ffi::OsString;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use clap::builder::{PathBufValueParser, PossibleValue, TypedValueParser};
use clap::{ArgGroup, ValueEnum};

pub use run::run;

use super::image_options::{IMAGE_FILE, ImageOptions};
use super::units::parse_size;
use super::vm::{GuestOptions, parse_seconds};
use crate::crash_test::{FailingRequest, Recording, Shard, StateName};
use crate::{Error, Filesystem, Result};
use reports::ReportFile;

const SEARCH: &str = "The search";
const IN_CI: &str = "In CI";
const DISK: &str = "The disk";
const AFTER_HELP: &str = "\
Examples:
  radixblk crash-test --setup 'seq 20000 >notes' -- gzip notes
  radixblk crash-test --setup './db init' --check './db verify' -- ./db load
  radixblk crash-test --fail write --setup 'echo old >settings' -- ./save
  radixblk crash-test --server './db serve' --ready './db ping' --check './db verify' -- ./db load
  radixblk crash-test --strict --budget 5m --known crash.known --report crash.html -- ./save
  radixblk crash-test vm.log --check 'e2fsck -fy {}'      raw images of any recorded guest

The exit status is 0 if all states that were checked pass; 1 if one fails; 2 if the set-up, the
workload or the check fails with no crash at all, if the budget allows no state, or for wrong usage or
a damaged log; 125 if a guest could not be run, or the report of a pass could not be written.";

/// Find out what a power cut can leave of a program's files, and which fsync is missing
///
/// The workload runs in a guest, on a real filesystem, several times with different timings. Each
/// state that a power cut could have left is then recovered by the kernel, and checked. The
/// states that POSIX allows are checked too. The workload can print what it has promised so far, or
/// run `mark TEXT`.
#[derive(clap::Args)]
#[command(
    after_help = AFTER_HELP,
    override_usage = "radixblk crash-test [OPTIONS] -- <WORKLOAD>...\n       \
                      radixblk crash-test <LOG> --fs <FS> [OPTIONS]\n       \
                      radixblk crash-test <LOG> --check <COMMAND> [OPTIONS]",
    group = ArgGroup::new("subject").required(true).args(["log", "workload"]),
)]
pub struct Args {
    /// A log from --record, or from Linux's dm-log-writes
    log: Option<PathBuf>,

    /// The program to test, and its arguments. It starts in the disk's folder
    #[arg(last = true)]
    workload: Vec<OsString>,

    /// Shell command that fills the folder before the workload
    #[arg(long, value_name = "COMMAND", value_parser = parse_command)]
    setup: Option<String>,

    /// Shell command that exits 0 if a state is good. It starts in the recovered folder.
    /// $RADIXBLK_OUTPUT names a file with what the workload had printed, and $RADIXBLK_MARKS one
    /// with its marks. For a LOG without --fs it runs on the host, and {} is a private raw image [default: each file is old or final]
    #[arg(long, value_name = "COMMAND", value_parser = parse_command)]
    check: Option<String>,

    /// Shell command that runs a server in the foreground; the workload and the check are its clients
    #[arg(long, value_name = "COMMAND", value_parser = parse_command, requires = "ready")]
    server: Option<String>,

    /// Shell command that exits 0 once the server is ready
    #[arg(long, value_name = "COMMAND", value_parser = parse_command, requires = "server")]
    ready: Option<String>,

    /// Shell command with which the program carries on after a crash; it is crashed in turn
    #[arg(long, value_name = "COMMAND", value_parser = parse_command, conflicts_with = "fail")]
    restart: Option<String>,

    /// Fail also for a risk: a fault that POSIX allows, though the filesystem did not show it
    #[arg(long)]
    strict: bool,

    /// The filesystem: ext4, xfs, btrfs or tinyfs [default: ext4]
    #[arg(long = "fs", value_name = "FS", value_parser = parse_filesystem)]
    filesystem: Option<Filesystem>,

    /// Run the workload with each write, or each flush, failing in turn; or with the disk full from
    /// each call on
    #[arg(long, value_name = "REQUEST")]
    fail: Option<FailingRequest>,

    /// Save all runs of the workload, to check them again later
    #[arg(long, value_name = "LOG")]
    record: Option<PathBuf>,

    /// Print the report as JSON
    #[arg(long)]
    json: bool,

    /// Check just this state of a LOG, as a failure prints it
    #[arg(long, value_name = "STATE", conflicts_with_all =
          ["workload", "states", "seed", "shard", "ignore_flushes", "sector_size"])]
    only: Option<StateName>,

    /// Open a shell in the state of --only, instead of checking it
    #[arg(long, requires = "only", conflicts_with = "json")]
    shell: bool,

    /// Copy the files of the state of --only to this new folder, instead of checking it
    #[arg(long, value_name = "DIR", requires = "only", conflicts_with_all = ["json", "shell"])]
    extract: Option<PathBuf>,

    /// The limit for one check, for the set-up and for one run of the workload
    #[arg(long, value_name = "TIME", default_value = "2m", value_parser = parse_seconds)]
    timeout: Duration,

    /// Folder in which to keep the log, or the image, of a failure
    #[arg(long, value_name = "DIR", default_value = ".")]
    keep_in: PathBuf,

    /// End within this time, which goes to the states most likely to fail
    #[arg(long, value_name = "TIME", value_parser = parse_seconds, help_heading = IN_CI)]
    budget: Option<Duration>,

    /// Also write the report to a file: a page (.html), JUnit (.xml) or .json (may be repeated)
    #[arg(long = "report", value_name = "FILE", conflicts_with_all = ["shell", "extract"],
          value_parser = PathBufValueParser::new().try_map(ReportFile::parse), help_heading = IN_CI)]
    reports: Vec<ReportFile>,

    /// A list of accepted failures and risks, which do not fail the test
    #[arg(long, value_name = "FILE", help_heading = IN_CI)]
    known: Option<PathBuf>,

    /// Write all that is found to the file of --known
    #[arg(long, requires = "known", conflicts_with = "only", help_heading = IN_CI)]
    accept: bool,

    /// Checks to run at once [default: the number of CPUs; at most 8 guests]
    #[arg(long, short, value_name = "N", help_heading = SEARCH)]
    jobs: Option<NonZeroUsize>,

    /// Cut the power only after the first mark with this text
    #[arg(long, value_name = "MARK", help_heading = SEARCH)]
    #[arg(allow_hyphen_values = true)]
    after: Option<String>,

    /// Check only N states, over all shards; of a workload, those most likely to fail
    #[arg(long, value_name = "N", help_heading = SEARCH)]
    states: Option<NonZeroUsize>,

    /// Seed for the states that are chosen at random
    #[arg(long, value_name = "N", default_value_t, help_heading = SEARCH)]
    seed: u64,

    /// Do only the Ith of N shares of the work, counted from 1
    #[arg(long, value_name = "I/N", help_heading = SEARCH)]
    shard: Option<Shard>,

    /// Stop when N different states have failed [default: 10]
    #[arg(long, value_name = "N", help_heading = SEARCH)]
    max_failures: Option<NonZeroUsize>,

    /// Lose writes also where no file changes, read untouched files, and check equal states too
    #[arg(long, help_heading = SEARCH)]
    thorough: bool,

    /// Leave out the states that POSIX allows; every fix is then a guess
    #[arg(long, conflicts_with = "strict", help_heading = SEARCH)]
    no_model: bool,

    /// Do not run the test again to prove a fix
    #[arg(long, help_heading = SEARCH)]
    no_trial: bool,

    /// Act as a disk that ignores flushes and FUA; a check that still passes proves little
    #[arg(long, help_heading = DISK)]
    ignore_flushes: bool,

    /// Tear writes only at multiples of this size [default: 4096; for {}, the disk's block size]
    #[arg(long, value_name = "SIZE", value_parser = parse_sector_size, help_heading = DISK)]
    sector_size: Option<u64>,

    /// The disk's size [default: the log's, else the image's, else 1G]
    #[arg(long, value_parser = parse_size, help_heading = DISK)]
    size: Option<u64>,

    /// What the disk held when the log began, or holds before the set-up [default: nothing]
    #[arg(long, value_name = "FILE", visible_alias = "base", group = IMAGE_FILE,
          help_heading = DISK)]
    image: Option<PathBuf>,

    /// Add one argument for the server of the workload's disk (may be repeated)
    #[arg(long = "serve-arg", value_name = "ARGUMENT", help_heading = DISK)]
    #[arg(allow_hyphen_values = true)]
    serve_arguments: Vec<OsString>,

    #[command(flatten, next_help_heading = DISK)]
    image_options: ImageOptions,

    #[command(flatten)]
    guest: GuestOptions,
}

impl Args {
    /// Returns the log if it is a recording, and whether the check is to get raw images of it.
    fn open_log(&self) -> Result<(Option<Recording>, bool)> {
        let Some(log) = &self.log else {
            return Ok((None, false));
        };
        let for_workloads = [
            (self.setup.is_some(), "--setup"),
            (self.fail.is_some(), "--fail"),
            (self.restart.is_some(), "--restart"),
            (self.record.is_some(), "--record"),
            (!self.serve_arguments.is_empty(), "--serve-arg"),
        ];
        if let Some(option) = first_given(&for_workloads) {
            return Err(Error::invalid_input(format!(
                "{option} cannot be used with a log; if {} is the program to test, put -- before it",
                log.display()
            )));
        }
        let uses_image = |check: &String| check.contains("{}") || check.contains("RADIXBLK_IMAGE");
        let saved = Recording::open_saved(log)?;
        let wants_folder = saved.is_some() && !self.check.as_ref().is_some_and(uses_image);
        if self.filesystem.is_some() || wants_folder {
            return Ok((saved, false));
        }
        let is_of_later_run = self.only.as_ref().is_some_and(|only| only.run() != 1);
        let has_guest_options = !repeat::guest_arguments().is_empty();
        let for_guests = [
            (self.shell, "--shell"),
            (self.extract.is_some(), "--extract"),
            (self.server.is_some(), "--server"),
            (self.strict, "--strict"),
            (self.budget.is_some(), "--budget"),
            (self.known.is_some(), "--known"),
            (self.thorough, "--thorough"),
            (self.max_failures.is_some(), "--max-failures"),
            (has_guest_options, "an option of the guest"),
            (is_of_later_run, "a state of a later run"),
        ];
        let flaw = if let Some(option) = first_given(&for_guests) {
            format!("with a log, {option} needs --fs")
        } else if self.check.is_none() {
            let log = log.display();
            format!(
                "give the log {log} either --check or --fs; to test a program, put -- before it"
            )
        } else if self.only.is_some() && self.after.is_some() {
            "--only cannot be used with --after".into()
        } else {
            return Ok((saved, true));
        };
        Err(Error::invalid_input(flaw))
    }
}

fn first_given<'a>(options: &[(bool, &'a str)]) -> Option<&'a str> {
    let given = options.iter().find(|(is_given, _)| *is_given);
    given.map(|&(_, name)| name)
}

impl ValueEnum for FailingRequest {
    fn value_variants<'a>() -> &'a [Self] {
        &[Self::Write, Self::Flush, Self::Space]
    }

    fn to_possible_value(&self) -> Option<PossibleValue> {
        Some(match self {
            Self::Write => PossibleValue::new("write").alias("writes"),
            Self::Flush => PossibleValue::new("flush").alias("flushes"),
            Self::Space => PossibleValue::new("space"),
        })
    }
}

fn parse_filesystem(text: &str) -> Result<Filesystem, &'static str> {
    Filesystem::from_name(&text.to_ascii_lowercase()).ok_or("expected ext4, xfs, btrfs or tinyfs")
}

/// An unset shell variable gives an empty command, which would pass every state.
fn parse_command(text: &str) -> Result<String, &'static str> {
    match text.trim() {
        "" => Err("the command is empty"),
        _ => Ok(text.to_owned()),
    }
}

fn parse_sector_size(text: &str) -> Result<u64, String> {
    match parse_size(text)? {
        size if size >= 512 && size.is_power_of_two() => Ok(size),
        _ => Err("expected a power of two, at least 512".to_owned()),
    }
}
