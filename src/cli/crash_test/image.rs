//! The form of `crash-test` whose check runs on the host, and gets a raw image.

use std::num::NonZeroUsize;
use std::path::Path;
use std::process::ExitCode;
use std::time::Instant;

use clap::ValueEnum;
use indicatif::ProgressBar;

use super::{Args, DEFAULT_TIMEOUT, program_name, say};
use crate::cli::signals::pipe_of_stop_signals;
use crate::cli::units::parse_duration;
use crate::cli::{note, progress};
use crate::crash::{self, Check, Error, FailedState, Log, Replay, Runner, Selection, State};
use crate::image::shell_word;

pub fn run(args: &Args, log: &Path, command: &str) -> Result<ExitCode, Error> {
    let image = args.image_options.open(args.image.as_deref())?;
    let replay = Replay::open(log, image, args.size)?;
    let states = choose_states(args, replay.log())?;
    if args.image.is_some() && replay.log().is_too_old_to_know_its_image() {
        note("this log is too old to tell whether --image is the one that it began with");
    }
    let interrupt = pipe_of_stop_signals().map_err(Error::Spawn)?;
    let runner = Runner {
        replay: &replay,
        check: &Check::new(command.to_owned(), args.timeout, interrupt),
    };
    let cpus = std::thread::available_parallelism().unwrap_or(NonZeroUsize::MIN);
    let began = Instant::now();
    let bar = progress::bar("checking", states.len() as u64, "{pos}/{len} states");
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
    print_failure(args, log, command, &runner, &failure);
    Ok(ExitCode::FAILURE)
}

fn choose_states(args: &Args, log: &Log) -> Result<Vec<State>, Error> {
    match args.only.as_ref().map(|name| &name.state) {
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

fn print_failure(
    args: &Args,
    log: &Path,
    command: &str,
    runner: &Runner<'_>,
    failure: &FailedState,
) {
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
    let checksum = crc32c::crc32c(format!("{state} {}", log.display()).as_bytes());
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
    say(format!(
        "repeat: {}",
        repeat_command(args, log, command, state)
    ));
    if args.after.is_none() && args.only.is_none() && state.is_untouched(runner.replay.log()) {
        note("nothing had been written yet; skip the set-up with --after MARK");
    }
}

/// A command that checks `state` alone. It depends on no seed and no other choice of states.
fn repeat_command(args: &Args, log: &Path, command: &str, state: &State) -> String {
    let mut words = vec![program_name(), "crash-test".to_owned(), shell_word(log)];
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
    let check = shlex::try_quote(command).expect("an argument holds no NUL");
    words.push(format!("--only {state} --check {check}"));
    words.join(" ")
}
