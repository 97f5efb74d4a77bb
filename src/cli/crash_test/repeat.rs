//! Keeps what is needed to see a failure again, and words the commands that do so.

use std::path::{Path, PathBuf};

use clap::Args as _;
use clap::parser::ValueSource;

use super::Args;
use crate::cli::note;
use crate::cli::vm::GuestOptions;
use crate::crash_test::{FailureGroup, FailureKind, Recording, Report, Schedule};
use crate::error::{Context, Result};
use crate::image::shell_word;
use crate::util::quote;

const IMAGE_OPTIONS: [&str; 4] = ["image", "image_format", "image_follow_backing", "size"];

/// For a test of folders, that is a log with the runs that failed.
pub fn add_for_folders(args: &Args, recording: &Recording, report: &mut Report) -> Result {
    let log = match args.log.as_ref().or(args.record.as_ref()) {
        Some(log) => log.clone(),
        None => {
            let log = kept_file(args, uuid::Uuid::new_v4().as_fields().0, "log")?;
            let has_failed = |run| {
                report
                    .failures
                    .iter()
                    .chain(&report.risks)
                    .any(|one| one.state.run() == run)
            };
            recording.save_runs(&log, has_failed)?;
            log
        }
    };
    for failure in report.failures.iter_mut().chain(&mut report.risks) {
        let (filesystem, state) = (&report.filesystem, &failure.state);
        let mut words = crash_test(&log);
        words.push(format!("--fs {filesystem} --only {state}"));
        words.extend(guest_arguments());
        if args.log.is_some() {
            words.extend(given_arguments(&IMAGE_OPTIONS));
        }
        failure.shell = Some(format!("{} --shell", words.join(" ")));
        if failure.schedule == Schedule::Model {
            words.push("--strict".into());
        }
        words.extend(given_arguments(&[
            "after", "timeout", "check", "server", "ready",
        ]));
        // A log does not hold the command that has failed then.
        let is_of_restart = matches!(failure.kind, FailureKind::Restart { .. });
        failure.repeat = (!is_of_restart).then(|| words.join(" "));
    }
    Ok(())
}

/// For a test of the images of `log`, that is the image and its marks.
pub fn add_for_image(args: &Args, log: &Path, from: &Recording, to: &mut FailureGroup) -> Result {
    let (mut words, state) = (crash_test(log), &to.state.state);
    words.extend(given_arguments(&IMAGE_OPTIONS));
    words.push(format!("--only {state}"));
    words.extend(given_arguments(&["timeout", "check"]));
    to.repeat = Some(words.join(" "));
    if args.after.is_none() && args.only.is_none() && state.is_untouched(from.runs[0].log()) {
        note("nothing had been written yet; skip the set-up with --after MARK");
    }
    // The checksum keeps apart the failures of shards that share a folder.
    let checksum = crc32c::crc32c(format!("{state} {}", log.display()).as_bytes());
    let image = kept_file(args, checksum, "img")?;
    let saved = from.save_image(state, &image, &image.with_extension("marks"));
    saved.context(format_args!("cannot keep {}", image.display()))?;
    to.image = Some(image.display().to_string());
    Ok(())
}

fn kept_file(args: &Args, number: u32, extension: &str) -> Result<PathBuf> {
    let folder = &args.keep_in;
    std::fs::create_dir_all(folder).context(format_args!("cannot keep {}", folder.display()))?;
    Ok(folder.join(format!("crash-{number:08x}.{extension}")))
}

/// The start of a command that tests `log`, with this program called as it was now.
fn crash_test(log: &Path) -> Vec<String> {
    let program = std::env::args_os().next().unwrap_or("radixblk".into());
    let words = [program.as_ref(), Path::new("crash-test"), log];
    words.map(shell_word).into()
}

/// The options for the guest that this command was given, as shell words.
pub fn guest_arguments() -> Vec<String> {
    let options = GuestOptions::augment_args(clap::Command::new(""));
    let names = options
        .get_arguments()
        .map(|option| option.get_id().as_str());
    given_arguments(&names.collect::<Vec<_>>())
}

/// Those of the options with these names that this command was given, as shell words.
fn given_arguments(names: &[&str]) -> Vec<String> {
    let mut matches = crate::cli::command().get_matches();
    let (_, matches) = matches.remove_subcommand().unwrap_or_default();
    let options = Args::augment_args(clap::Command::new(""));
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
            words.push(format!("{flag}{joint}{}", quote(&value)));
        }
    }
    words
}
