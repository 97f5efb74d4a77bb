//! Runs the test that the arguments describe, prints its report, and chooses the exit status.

use std::error::Error as _;
use std::io::IsTerminal;
use std::path::Path;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Instant;

use clap::Parser;
use serde_json::json;

use super::display::Display;
use super::{Args, repeat, reports};
use crate::cli::serve_options::ServeOptions;
use crate::cli::signals::{CtrlC, Interruption};
use crate::cli::{note, print_line, vm, with};
use crate::crash_test::{CrashTest, MARKS_FILE, OUTPUT_FILE, Recording, Report};
use crate::error::Context;
use crate::util::cpu_count;
use crate::writelog::{self, LogError, Replay};
use crate::{Error, ErrorKind, Filesystem, Result, ServerBuilder};

const STATUS_WRONG_TEST: u8 = 2;
const STATUS_CANNOT_TEST: u8 = 125;

pub fn run(args: &Args) -> ExitCode {
    let interruption = Interruption::default();
    let log = reports::prepare(&args.reports).and_then(|()| args.open_log());
    let is_plain_test_of_images = matches!(log, Ok((_, true))) && !args.json;
    let outcome = log.and_then(|(saved, is_of_images)| match is_of_images {
        true => test_images(args, saved, &interruption),
        false => test_folders(args, saved, &interruption),
    });
    if !args.workload.is_empty() && has_unread_input() {
        note(
            "warning: the workload does not get this command's standard input, since it runs \
             several times; redirect inside it, as in -- sh -c 'PROGRAM </path/to/file'",
        );
    }
    if let Err(error) = &outcome {
        reports::write_error(&args.reports, error);
    }
    if let Some(status) = interruption.status().filter(|_| !is_plain_test_of_images) {
        return status.into();
    }
    let status = outcome.unwrap_or_else(|error| {
        note(&error);
        if args.json {
            let _ = print_line(reports::json_of_error(&error.to_string()));
        }
        status_of(&error, is_plain_test_of_images)
    });
    status.into()
}

/// Status 1 says that a state has failed. A test of images without `--json` also gives it for an
/// interrupt, and for a log that does not fit the options: scripts rely on that.
fn status_of(error: &Error, is_plain_test_of_images: bool) -> u8 {
    use writelog::Error::{Disk, EndedEarly, Log, Scratch};
    let of_log = error.source().and_then(|source| source.downcast_ref());
    let is_users = matches!(error.kind(), ErrorKind::InvalidInput | ErrorKind::Cancelled);
    match of_log {
        Some(Scratch(_) | Disk(_)) => STATUS_CANNOT_TEST,
        Some(Log { source, .. }) if !matches!(source, LogError::NotALog) => STATUS_WRONG_TEST,
        None if !is_users => STATUS_CANNOT_TEST,
        _ if is_plain_test_of_images => 1,
        Some(EndedEarly) => STATUS_CANNOT_TEST,
        _ => STATUS_WRONG_TEST,
    }
}

fn has_unread_input() -> bool {
    let input = std::io::stdin();
    !input.is_terminal() && rustix::io::ioctl_fionread(input).is_ok_and(|bytes| bytes > 0)
}

/// `saved` is the log, if that is a recording.
fn test_images(args: &Args, saved: Option<Recording>, interruption: &Interruption) -> Result<u8> {
    if saved.is_some() {
        note("only the undisturbed run is checked as images; --fs checks all runs");
    }
    let log = args.log.as_ref().expect("images come from a log");
    let recording = saved.map_or_else(|| open_plain_log(args, log), Ok)?;
    if args.image.is_some() && recording.runs[0].log().is_too_old_to_know_its_image() {
        note("this log is too old to tell whether --image is the one that it began with");
    }
    interruption.catch_signals()?;
    let test = settings(args, Filesystem::Ext4, interruption)?;
    let jobs = args.jobs.map_or_else(cpu_count, usize::from);
    let mut report = test.jobs(jobs).examine_images(&recording)?;
    for failure in &mut report.failures {
        repeat::add_for_image(args, log, &recording, failure).unwrap_or_else(note);
    }
    Ok(print(args, &report))
}

fn test_folders(args: &Args, saved: Option<Recording>, interruption: &Interruption) -> Result<u8> {
    let recorded_on = saved.as_ref().and_then(Recording::filesystem);
    let recorded_on = recorded_on.and_then(Filesystem::from_name);
    if let Some((recorded, given)) = recorded_on.zip(args.filesystem).filter(|(a, b)| a != b) {
        let message = format!("--fs {given}: this log was recorded on {recorded}");
        return Err(Error::invalid_input(message));
    }
    if let Some(path) = &args.record {
        Recording::check_destination(path).context(format_args!("--record {}", path.display()))?;
    }
    let filesystem = args.filesystem.or(recorded_on).unwrap_or(Filesystem::Ext4);
    args.guest.builder().filesystem(filesystem).prepare()?;
    // Until here a signal could simply end the process, as there was nothing to clean up.
    interruption.catch_signals()?;
    let mut test = settings(args, filesystem, interruption)?.with_clock_running();
    test.reports_when_cancelled = true;

    let began = Instant::now();
    let recording = match (saved, &args.log) {
        (Some(saved), _) => saved,
        (None, Some(log)) => open_plain_log(args, log)?,
        (None, None) => test.record()?,
    };
    if let Some(path) = &args.record {
        recording.save(path)?;
    }
    if let Some(state) = args.only.as_ref().filter(|_| args.shell) {
        return test.inspect(&recording, state, |guest| {
            note(format_args!(
                "this is state {state}; $RADIXBLK_MARKS has its marks, and $RADIXBLK_OUTPUT its output"
            ));
            let variables = [("RADIXBLK_MARKS", MARKS_FILE), ("RADIXBLK_OUTPUT", OUTPUT_FILE)];
            vm::shell(guest, args.guest.root(), &variables, &CtrlC::default())
        });
    }
    if let Some((state, folder)) = args.only.as_ref().zip(args.extract.as_ref()) {
        return test.extract(&recording, state, folder).map(|()| 0);
    }
    let mut report = test.examine(&recording)?.since(began);
    drop(test);
    if report.failures.len() + report.risks.len() > 0 {
        repeat::add_for_folders(args, &recording, &mut report).unwrap_or_else(note);
    }
    Ok(print(args, &report))
}

fn open_plain_log(args: &Args, log: &Path) -> Result<Recording> {
    let image = args.image_options.open(args.image.as_deref());
    let image = image.map_err(writelog::Error::from)?;
    Recording::of_plain_log(Replay::open(log, image, args.size)?)
}

/// Returns the exit status, which is the verdict whether or not anybody reads the report. Only
/// a pass gives way to a file that cannot be written.
fn print(args: &Args, report: &Report) -> u8 {
    let _ = match args.json {
        true => print_line(json!(report)),
        false => print_line(report.text()),
    };
    for warning in &report.warnings {
        note(format_args!("warning: {warning}"));
    }
    match (reports::write(&args.reports, report), report.passed) {
        (_, false) => 1,
        (true, true) => 0,
        (false, true) => STATUS_CANNOT_TEST,
    }
}

/// The progress bars vanish when the result is dropped.
fn settings(args: &Args, filesystem: Filesystem, interruption: &Interruption) -> Result<CrashTest> {
    let guest = args.guest.builder().filesystem(filesystem);
    let display = Display::new();
    let mut test = CrashTest::new()
        .vm(guest.cancel_on(Arc::clone(&interruption.has_come)))
        .on_progress(move |phase| display.show(phase))
        .workload(&args.workload)
        .server(server(args)?)
        .timeout(args.timeout)
        .seed(args.seed)
        .thorough(args.thorough)
        .model(!args.no_model)
        .strict(args.strict)
        .try_fixes(!args.no_trial)
        .accept(args.accept)
        .ignore_flushes(args.ignore_flushes);
    test = with(test, args.setup.clone(), CrashTest::setup);
    test = with(test, args.check.clone(), CrashTest::check);
    test = with(test, args.restart.clone(), CrashTest::restart);
    let service = args.server.as_ref().zip(args.ready.as_ref());
    test = with(test, service, |test, (start, ready)| {
        test.client_of(start, ready)
    });
    test = with(test, args.budget, CrashTest::budget);
    test = with(test, args.known.clone(), CrashTest::known);
    test = with(test, args.fail, CrashTest::fail);
    test = with(test, args.after.clone(), CrashTest::after);
    test = with(test, args.only.clone(), CrashTest::only);
    test = with(test, args.sector_size, CrashTest::sector_size);
    test = with(test, args.jobs.map(usize::from), CrashTest::jobs);
    test = with(test, args.states.map(usize::from), CrashTest::states);
    let (failures, shard) = (args.max_failures, args.shard.unwrap_or_default());
    test = with(test, failures.map(usize::from), CrashTest::max_failures);
    Ok(test.shard(shard.index, shard.count))
}

fn server(args: &Args) -> Result<ServerBuilder> {
    #[derive(Parser)]
    #[command(no_binary_name = true)]
    struct ServeArguments {
        #[command(flatten)]
        options: ServeOptions,
    }
    let parsed = ServeArguments::try_parse_from(&args.serve_arguments);
    let parsed = parsed.map_err(|error| {
        let text = error.to_string();
        let cause = text.lines().next().unwrap_or_default();
        Error::invalid_input(format_args!("--serve-arg: {cause}"))
    })?;
    let mut server = with(parsed.options.builder(), args.size, ServerBuilder::size);
    if let Some(image) = &args.image {
        server = args.image_options.apply(server.image(image));
    }
    let config = &server.config;
    if config.size.is_none() && config.image.is_none() && config.base.is_none() {
        server = server.size(1 << 30);
    }
    Ok(server)
}
