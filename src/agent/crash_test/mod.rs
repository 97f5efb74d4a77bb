//! The guest's half of a crash test. The host's half, `src/crash_test`, asks for one step at a time.
//!
//! | file | job |
//! |---|---|
//! | `mount` | mount the disk, and prove afterwards that the kernel has let go of it |
//! | `supervise` | run a command of the user's, with a limit on its time |
//! | `listing`, `hash` | list and digest the files |
//! | `record` | run the workload, and tell each of its calls |
//! | `tracer`, `syscalls`, `decode`, `paths` | stop at the calls that matter, and understand them |
//! | `stack` | save where in the workload a call was made |
//! | `timing` | make the kernel write back and commit between those calls |
//! | `slow_disk`, `standstill` | hold each file's data back until something waits for it |

mod decode;
mod hash;
mod listing;
mod mount;
mod paths;
mod record;
mod slow_disk;
mod stack;
mod standstill;
mod supervise;
mod syscalls;
mod timing;
mod tracer;

use std::fs::{self, File};
use std::io;
use std::path::Path;
use std::process::Command;

pub use tracer::{TRACED, become_traced};

use crate::port::Sender;
use crate::protocol::MARKS_FILE;
use crate::protocol::steps::{Findings, Setting, StateFacts, Step};
use crate::questions::Questions;
use crate::{mounts, sys, users};
use timing::Disturber;

/// The set-up and the workload get process numbers above this one, and checks below it. A lock file
/// that a crash left would otherwise, by luck, name a process of the check and seem to be held.
const PID_DIVIDE: &str = "16384";
const MOST_PIDS: &str = "4194304";
const PID_MAX: &str = "/proc/sys/kernel/pid_max";
/// A kernel without `CONFIG_CHECKPOINT_RESTORE` lacks this.
const LAST_PID: &str = "/proc/sys/kernel/ns_last_pid";
/// The check's `$TMPDIR`.
const SCRATCH: &str = "/run/radixblk/check/tmp";

pub fn carry_out(
    step: Step,
    setting: &Setting,
    host: &Sender,
    questions: &Questions,
) -> io::Result<Findings> {
    let folder = &setting.folder;
    let mut findings = Findings::default();
    match step {
        Step::SetUp { script } => {
            mount::mount(setting)?;
            let _ = fs::write(PID_MAX, MOST_PIDS);
            let _ = fs::write(LAST_PID, PID_DIVIDE);
            // Many programs want to begin in an empty folder.
            let _ = fs::remove_dir(folder.join("lost+found"));
            users::give(folder, &setting.account)?;
            if let Some(script) = script {
                findings = supervise::run(shell(&script), setting)?;
            }
            findings.digest = Some(listing::list(folder, host)?.send(host));
            findings.is_disk_busy = !mount::release(folder)?;
        }
        Step::Mount => {
            mount::mount(setting)?;
            sys::sync_filesystem(&File::open(folder)?)?;
        }
        Step::Record {
            timing,
            workload,
            has_unseen_calls,
        } => {
            let disturber = Disturber::new(timing, setting, has_unseen_calls)?;
            findings = record::run(&workload, setting, disturber, questions)?;
            // A filesystem that met an error may have shut down.
            match listing::list(folder, host) {
                Ok(files) => findings.digest = Some(files.send(host)),
                Err(error) => findings.broken = Some(error.to_string()),
            }
        }
        Step::Unmount => findings.is_disk_busy = !mount::release(folder)?,
        Step::Visit {
            state,
            known,
            check,
        } => {
            match mount::mount(setting).and_then(|()| listing::list(folder, host)) {
                Err(error) => findings.broken = Some(error.to_string()),
                Ok(files) => {
                    match check {
                        _ if known.contains(&files.digest) => {}
                        Some(check) => findings = run_check(&check, &state, setting)?,
                        None => drop(files.send(host)),
                    }
                    findings.digest = Some(files.digest);
                }
            }
            findings.is_disk_busy = !mount::release(folder)?;
        }
        Step::CheckEmpty { state, check } => {
            mounts::mount("tmpfs", folder, "tmpfs", "")?;
            findings = run_check(&check, &state, setting)?;
            findings.is_disk_busy = !mount::release(folder)?;
        }
        Step::Open { state } => {
            write_marks(&state)?;
            mount::mount(setting)?;
        }
    }
    Ok(findings)
}

fn shell(script: &str) -> Command {
    let mut command = Command::new("/bin/sh");
    command.args(["-c", script]);
    command
}

fn run_check(check: &str, state: &StateFacts, setting: &Setting) -> io::Result<Findings> {
    write_marks(state)?;
    users::give(Path::new(SCRATCH), &setting.account)?;
    let _ = fs::write(PID_MAX, PID_DIVIDE);
    let mut command = shell(check);
    command.env("RADIXBLK_STATE", &state.name);
    command.env("RADIXBLK_MARKS", MARKS_FILE);
    command.env("TMPDIR", SCRATCH);
    supervise::run(command, setting)
}

/// Also empties the folder that the marks share with the check's temporary files.
fn write_marks(state: &StateFacts) -> io::Result<()> {
    let _ = fs::remove_dir_all(Path::new(MARKS_FILE).with_file_name(""));
    fs::create_dir_all(SCRATCH)?;
    let lines = state.marks.iter().flat_map(|mark| [mark, "\n"]);
    fs::write(MARKS_FILE, lines.collect::<String>())
}
