//! The form of `crash-test` whose check gets a folder in a guest.

use std::io::IsTerminal;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use clap::parser::ValueSource;
use clap::{Args as _, Parser};
use indicatif::ProgressBar;
use serde_json::json;

use super::text::{self, Commands};
use super::{Args, program_name, say};
use crate::cli::serve_options::ServeOptions;
use crate::cli::signals::stop_signals;
use crate::cli::vm::{self, GuestOptions};
use crate::cli::{note, progress};
use crate::crash::Replay;
use crate::crash_test::{CrashTest, MARKS_FILE, Phase, Recording, Report, StateName};
use crate::error::Context;
use crate::image::shell_word;
use crate::util::lock;
use crate::{Error, ErrorKind, Filesystem, Result, ServerBuilder};

const STATUS_VM_FAILED: u8 = 125;

/// `saved` is the log, if that is a file of runs.
pub fn run(args: &Args, saved: Option<Recording>) -> ExitCode {
    let signal = Arc::new(AtomicUsize::new(0));
    let outcome = test(args, saved, &signal);
    let signal = signal.load(Relaxed) as u8;
    if !args.workload.is_empty() && has_unread_input() {
        note(
            "warning: the workload does not get this command's standard input, since it runs \
             several times; redirect inside it, as in -- sh -c 'PROGRAM </path/to/file'",
        );
    }
    ExitCode::from(match outcome {
        _ if signal != 0 => 128 + signal,
        Ok(status) => status,
        Err(error) => {
            note(&error);
            if args.json {
                say(json!({ "passed": false, "error": error.to_string() }).to_string());
            }
            // Status 1 says that a fault of the workload was found.
            match error.kind() {
                ErrorKind::InvalidInput => 2,
                _ => STATUS_VM_FAILED,
            }
        }
    })
}

fn has_unread_input() -> bool {
    let input = std::io::stdin();
    !input.is_terminal() && rustix::io::ioctl_fionread(input).is_ok_and(|bytes| bytes > 0)
}

fn test(args: &Args, saved: Option<Recording>, signal: &Arc<AtomicUsize>) -> Result<u8> {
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
    let cancel = Arc::new(AtomicBool::new(false));
    let guest = args.guest.builder().filesystem(filesystem);
    let guest = guest.cancel_on(Arc::clone(&cancel));
    guest.prepare()?;
    // Until here a signal could simply end the process, as there was nothing to clean up.
    for number in stop_signals() {
        signal_hook::flag::register_usize(number, Arc::clone(signal), number as usize)?;
        signal_hook::flag::register(number, Arc::clone(&cancel))?;
    }
    let display = Mutex::new(Display::default());
    let test = settings(args)?.vm(guest);
    // The bars vanish when the test is dropped.
    let test = test.on_progress(move |phase| lock(&display).show(phase));

    let began = Instant::now();
    let recording = match (saved, &args.log) {
        (Some(saved), _) => saved,
        (None, Some(log)) => {
            let image = args.image_options.open(args.image.as_deref());
            let replay = Replay::open(log, image.map_err(Error::invalid_input)?, args.size);
            Recording::of_plain_log(replay.map_err(Error::invalid_input)?, log)?
        }
        (None, None) => test.record()?,
    };
    if let Some(path) = &args.record {
        recording.save(path)?;
    }
    if let Some(state) = args.only.as_ref().filter(|_| args.shell) {
        return test.inspect(&recording, state, |guest| {
            note(format_args!(
                "this is state {state}; $RADIXBLK_MARKS has its marks"
            ));
            vm::shell(guest, args.guest.root(), &[("RADIXBLK_MARKS", MARKS_FILE)])
        });
    }
    let report = test.examine(&recording)?;
    drop(test);
    let seconds = began.elapsed().as_secs_f64();
    let mut commands = Vec::new();
    if !report.passed() {
        match keep_log(args, &recording, &report) {
            Ok(log) => {
                let states = report.failures.iter().map(|failure| &failure.state);
                commands.extend(states.map(|state| commands_for(&log, filesystem, state)));
            }
            Err(error) => note(error),
        }
    }
    print(args, &report, &commands, seconds);
    Ok(u8::from(!report.passed()))
}

fn settings(args: &Args) -> Result<CrashTest> {
    let mut test = CrashTest::new()
        .workload(&args.workload)
        .server(server(args)?)
        .timeout(args.timeout)
        .seed(args.seed)
        .thorough(args.thorough)
        .ignore_flushes(args.ignore_flushes);
    test = with(test, args.setup.clone(), CrashTest::setup);
    test = with(test, args.check.clone(), CrashTest::check);
    test = with(test, args.fail, CrashTest::fail);
    test = with(test, args.after.clone(), CrashTest::after);
    test = with(test, args.only.clone(), CrashTest::only);
    test = with(test, args.sector_size, CrashTest::sector_size);
    test = with(test, args.jobs.map(usize::from), CrashTest::jobs);
    test = with(test, args.states.map(usize::from), CrashTest::states);
    test = with(
        test,
        args.max_failures.map(usize::from),
        CrashTest::max_failures,
    );
    Ok(with(test, args.shard, |test, shard| {
        test.shard(shard.index, shard.count)
    }))
}

/// Applies a setting if the user gave it.
fn with<B, T>(builder: B, value: Option<T>, set: impl FnOnce(B, T) -> B) -> B {
    match value {
        Some(value) => set(builder, value),
        None => builder,
    }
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

/// Returns a log that holds the failures, which may have to be written first.
fn keep_log(args: &Args, recording: &Recording, report: &Report) -> Result<PathBuf> {
    if let Some(log) = args.log.as_ref().or(args.record.as_ref()) {
        return Ok(log.clone());
    }
    std::fs::create_dir_all(&args.keep_in).context(args.keep_in.display())?;
    let unique = uuid::Uuid::new_v4().as_fields().0;
    let log = args.keep_in.join(format!("crash-{unique:08x}.log"));
    let failed_runs: Vec<usize> = report.failures.iter().map(|one| one.state.run()).collect();
    recording.save_runs(&log, |run| failed_runs.contains(&run))?;
    Ok(log)
}

fn commands_for(log: &Path, filesystem: Filesystem, state: &StateName) -> Commands {
    let (program, log) = (program_name(), shell_word(log));
    let mut words = vec![format!(
        "{program} crash-test {log} --fs {filesystem} --only {state}"
    )];
    words.extend(guest_arguments());
    if log_is_given() {
        let of_image = ["image", "image_format", "image_follow_backing", "size"];
        words.extend(given_arguments(&of_image));
    }
    let shell = format!("{} --shell", words.join(" "));
    words.extend(given_arguments(&["after", "timeout", "check"]));
    let repeat = words.join(" ");
    Commands { repeat, shell }
}

/// The options for the guest that this command was given, as shell words.
pub fn guest_arguments() -> Vec<String> {
    let options = GuestOptions::augment_args(clap::Command::new(""));
    let names = options
        .get_arguments()
        .map(|option| option.get_id().as_str());
    given_arguments(&names.collect::<Vec<_>>())
}

fn log_is_given() -> bool {
    own_matches().contains_id("log")
}

fn own_matches() -> clap::ArgMatches {
    let mut matches = crate::cli::command().get_matches();
    matches.remove_subcommand().unwrap_or_default().1
}

/// Those of the options with these names that this command was given, as shell words.
fn given_arguments(names: &[&str]) -> Vec<String> {
    let (matches, options) = (own_matches(), Args::augment_args(clap::Command::new("")));
    let mut words = Vec::new();
    for option in options.get_arguments() {
        let name = option.get_id().as_str();
        if !names.contains(&name) || matches.value_source(name) != Some(ValueSource::CommandLine) {
            continue;
        }
        let flag = format!("--{}", option.get_long().unwrap_or_default());
        if !option.get_action().takes_values() {
            words.push(flag);
            continue;
        }
        for value in matches.get_raw(name).into_iter().flatten() {
            let value = value.to_string_lossy();
            let joint = if value.starts_with('-') { '=' } else { ' ' };
            let value = shlex::try_quote(&value).expect("an argument holds no NUL");
            words.push(format!("{flag}{joint}{value}"));
        }
    }
    words
}

fn print(args: &Args, report: &Report, commands: &[Commands], seconds: f64) {
    if args.json {
        let mut value = json!(report);
        value["passed"] = report.passed().into();
        value["seconds"] = seconds.into();
        for (index, Commands { repeat, shell }) in commands.iter().enumerate() {
            value["failures"][index]["repeat"] = json!(repeat);
            value["failures"][index]["shell"] = json!(shell);
        }
        say(value.to_string());
    } else {
        say(text::report(report, commands, seconds));
    }
    for warning in &report.warnings {
        note(format_args!("warning: {warning}"));
    }
}

/// A spinner while guests boot and record, and a bar while they check.
#[derive(Default)]
struct Display {
    spinner: Option<ProgressBar>,
    bar: Option<ProgressBar>,
}

impl Display {
    fn show(&mut self, phase: Phase<'_>) {
        let message = match phase {
            Phase::Preparing => "starting a guest".into(),
            Phase::Recording {
                run,
                runs,
                schedule,
            } => match runs {
                Some(runs) => format!("run {run} of {runs}: {schedule}"),
                None => format!("run {run}: {schedule}"),
            },
            Phase::Checking {
                done,
                total,
                failed,
            } => {
                self.spinner = None;
                let start = || progress::bar("checking", 0, "{pos}/{len} states{msg}");
                let bar = self.bar.get_or_insert_with(start);
                bar.set_length(total as u64);
                bar.set_position(done as u64);
                if failed > 0 {
                    bar.set_message(format!(", {failed} failed"));
                }
                return;
            }
        };
        let spinner = self.spinner.get_or_insert_with(ProgressBar::new_spinner);
        spinner.enable_steady_tick(Duration::from_millis(200));
        spinner.set_message(message);
    }
}
