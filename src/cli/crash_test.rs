//! `radixblk crash-test`: its arguments, and what it prints.

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use clap::ValueEnum;
use indicatif::ProgressBar;

use super::image_options::{IMAGE_FILE, ImageOptions};
use super::signals::stop_signals;
use super::units::{parse_duration, parse_size};
use super::{note, print_line};
use crate::crash::{self, Check, Error, FailedState, Log, Replay, Runner, Selection, Shard, State};
use crate::image::shell_word;

const DEFAULT_TIMEOUT: &str = "2m";

#[derive(Debug, clap::Args)]
pub struct Args {
    /// A write log from --record, or from Linux's dm-log-writes
    log: PathBuf,

    /// Shell command that exits 0 if a state is good. {} is a private raw image, which it may
    /// change, and $RADIXBLK_MARKS names a file with the marks reached, one to a line
    #[arg(long, value_name = "COMMAND", value_parser = parse_command)]
    check: String,

    /// What the disk held when the log began [default: nothing]
    #[arg(long, value_name = "FILE", visible_alias = "base", group = IMAGE_FILE)]
    image: Option<PathBuf>,

    #[command(flatten)]
    image_options: ImageOptions,

    /// The disk's size [default: the log's, else the image's]
    #[arg(long, value_parser = parse_size)]
    size: Option<u64>,

    /// Skip the set-up: cut the power only after the first mark with this text
    #[arg(long, value_name = "MARK", allow_hyphen_values = true)]
    after: Option<String>,

    /// Check N states, over all shards [default: each flush point, all subsets of up to 6
    /// unflushed writes, and a sample of the rest]
    #[arg(long, value_name = "N")]
    states: Option<NonZeroUsize>,

    /// Seed for the sample; the same seed chooses the same states
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,

    /// Check only the Ith of N equal shares of the states, counted from 1
    #[arg(long, value_name = "I/N")]
    shard: Option<Shard>,

    /// Act as a disk that ignores flushes and FUA; a check that still passes proves little
    #[arg(long)]
    ignore_flushes: bool,

    /// Tear writes only at multiples of this size [default: the disk's block size]
    #[arg(long, value_name = "SIZE", value_parser = parse_sector_size)]
    sector_size: Option<u64>,

    /// Check just this state, as a failure prints it
    #[arg(long, value_name = "STATE",
          conflicts_with_all = ["after", "states", "seed", "shard", "ignore_flushes", "sector_size"])]
    only: Option<State>,

    /// Checks to run at once [default: the number of CPUs]
    #[arg(long, short, value_name = "N")]
    jobs: Option<NonZeroUsize>,

    /// A check that takes longer than this fails
    #[arg(long, value_name = "TIME", default_value = DEFAULT_TIMEOUT, value_parser = parse_duration)]
    timeout: Duration,

    /// Folder in which to keep the image of a failure
    #[arg(long, value_name = "DIR", default_value = ".")]
    keep_in: PathBuf,
}

pub fn run(args: Args) -> Result<ExitCode, Error> {
    let replay = open_replay(&args)?;
    let states = choose_states(&args, replay.log())?;
    let check = Check::new(args.check.clone(), args.timeout, stop_signals());
    let runner = Runner {
        replay: &replay,
        check: &check.map_err(Error::Spawn)?,
    };
    let cpus = std::thread::available_parallelism().unwrap_or(NonZeroUsize::MIN);
    let began = Instant::now();
    let bar = super::progress::bar("checking", states.len() as u64, "{pos}/{len} states");
    let failure = runner.first_failure(&states, args.jobs.unwrap_or(cpus), || bar.inc(1));
    drop(bar);
    let Some(mut failure) = failure? else {
        let (count, seconds) = (states.len(), began.elapsed().as_secs_f64());
        let plural = if count == 1 { "" } else { "s" };
        let kinds = crash::summarize(&states);
        say(format!(
            "{count} state{plural} passed in {seconds:.1} s: {kinds}"
        ));
        if replay.log().ended_early() && args.only.is_none() {
            return Err(Error::EndedEarly);
        }
        return Ok(ExitCode::SUCCESS);
    };
    if args.only.is_none() {
        let spinner = ProgressBar::new_spinner();
        failure = runner.shrink(failure, |losses| {
            spinner.set_message(format!("shrinking: {losses} lost writes"));
        })?;
    }
    print_failure(&args, &runner, &failure);
    Ok(ExitCode::FAILURE)
}

/// The exit status is the verdict, whether or not anybody reads the report.
fn say(line: String) {
    let _ = print_line(line);
}

fn open_replay(args: &Args) -> Result<Replay, Error> {
    let image = args.image_options.open(args.image.as_deref())?;
    Replay::open(&args.log, image, args.size)
}

fn choose_states(args: &Args, log: &Log) -> Result<Vec<State>, Error> {
    match &args.only {
        Some(state) if state.fits(log) => Ok(vec![state.clone()]),
        Some(state) => Err(Error::ForeignState(state.clone())),
        None => {
            let selection = Selection {
                after: args.after.clone(),
                states: args.states.map(NonZeroUsize::get),
                seed: args.seed,
                ignore_flushes: args.ignore_flushes,
                sector_size: args.sector_size,
                shard: args.shard,
            };
            crash::plan(log, &selection)
        }
    }
}

fn print_failure(args: &Args, runner: &Runner<'_>, failure: &FailedState) {
    let FailedState { state, verdict } = failure;
    match verdict.status {
        Some(status) => say(format!("FAILED: the check ended with {status}")),
        None => say(format!(
            "FAILED: the check timed out after {:?}",
            args.timeout
        )),
    }
    for line in verdict.output.lines() {
        say(format!("  | {line}"));
    }
    say(crash::describe(runner.replay.log(), state));
    // The checksum keeps apart the failures of shards that share a folder.
    let checksum = crc32c::crc32c(format!("{state} {}", args.log.display()).as_bytes());
    let image = args.keep_in.join(format!("crash-{checksum:08x}.img"));
    let marks = image.with_extension("marks");
    let kept = std::fs::create_dir_all(&args.keep_in);
    match kept.and_then(|()| runner.keep(state, &image, &marks)) {
        Ok(()) => say(format!(
            "image: {}\nmarks: {}",
            image.display(),
            marks.display()
        )),
        Err(error) => note(format_args!("cannot keep {}: {error}", image.display())),
    }
    say(format!("repeat: {}", repeat_command(args, state)));
    if args.after.is_none() && args.only.is_none() && state.is_untouched(runner.replay.log()) {
        note("nothing had been written yet; skip the set-up with --after MARK");
    }
}

/// A command that checks `state` alone. It depends on no seed and no other choice of states.
fn repeat_command(args: &Args, state: &State) -> String {
    let program = std::env::args_os().next().unwrap_or("radixblk".into());
    let program = shell_word(Path::new(&program));
    let mut words = vec![program, "crash-test".to_owned(), shell_word(&args.log)];
    if let Some(image) = &args.image {
        words.push(format!("--image {}", shell_word(image)));
    }
    if let Some(format) = args
        .image_options
        .image_format
        .and_then(|one| one.to_possible_value())
    {
        words.push(format!("--image-format {}", format.get_name()));
    }
    if args.image_options.image_follow_backing {
        words.push("--image-follow-backing".to_owned());
    }
    if let Some(size) = args.size {
        words.push(format!("--size {size}"));
    }
    if Ok(args.timeout) != parse_duration(DEFAULT_TIMEOUT) {
        words.push(format!("--timeout {}ms", args.timeout.as_millis().max(1)));
    }
    let check = shlex::try_quote(&args.check).expect("an argument holds no NUL");
    words.push(format!("--only {state} --check {check}"));
    words.join(" ")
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
