//! The tool `radixblk-crash`: the guest's half of a crash test (`src/crash/program`).
//!
//! Starting a program is slow in an emulated guest, so each step of a test is one run of this tool.
//! It answers on standard output, and the user's commands print to standard error.
//!
//! | file | job |
//! |---|---|
//! | `folder` | mount the disk, and run the set-up or a check in it |
//! | `tree` | list and digest the files |
//! | `record` | run the workload, and tell each of its calls |
//! | `tracer`, `syscalls`, `decode` | stop at the calls that matter, and understand them |
//! | `schedule`, `slow_disk` | make the kernel write back and commit between those calls |
//! | `json`, `sys` | answers; system calls |

mod decode;
mod folder;
mod json;
mod record;
mod schedule;
mod slow_disk;
mod sys;
mod syscalls;
mod tracer;
mod tree;

use std::ffi::OsString;
use std::io;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, ExitCode};
use std::sync::LazyLock;

use crate::protocol::AGENT_PATH;
use folder::Filesystem;
use schedule::Schedule;

/// Where the disk is mounted, and the user's commands start.
fn top() -> &'static Path {
    static TOP: LazyLock<OsString> =
        LazyLock::new(|| std::env::var_os("RADIXBLK_FOLDER").unwrap_or_default());
    Path::new(&*TOP)
}

/// An error is printed without the tool's name, since the host passes it on as its own.
pub fn main(arguments: &[OsString]) -> ExitCode {
    run_step(arguments).unwrap_or_else(|error| {
        eprintln!("{error}");
        ExitCode::FAILURE
    })
}

fn run_step(arguments: &[OsString]) -> io::Result<ExitCode> {
    let unknown = || io::Error::other("this tool is for `radixblk crash-test` alone");
    let (step, rest) = arguments.split_first().ok_or_else(unknown)?;
    if step == "traced" {
        return tracer::become_traced(rest).map(ExitCode::from);
    }
    let [kind, options, rest @ ..] = rest else {
        return Err(unknown());
    };
    let filesystem = Filesystem {
        kind: kind.to_str().ok_or_else(unknown)?,
        options: options.to_str().ok_or_else(unknown)?,
    };
    match (step.to_str(), rest) {
        (Some("set-up"), _) => filesystem.set_up(rest.first()),
        (Some("mount"), []) => filesystem.mount_for_workload(),
        (Some("try-slow-disk"), []) => slow_disk::SlowDisk::new().map(drop),
        (Some("record"), [schedule, ending, workload @ ..]) => {
            let schedule = Schedule::new(&schedule.to_string_lossy(), filesystem.kind)?;
            record::run(schedule, ending == "settle", workload)
        }
        (Some("visit"), _) => filesystem.visit(rest.first()),
        (Some("check-empty"), [check]) => filesystem.check_empty(check),
        (Some("open"), []) => filesystem.open(),
        _ => Err(unknown()),
    }?;
    Ok(ExitCode::SUCCESS)
}

fn own_tool(step: &str) -> Command {
    let mut command = Command::new(AGENT_PATH);
    command.arg0("radixblk-crash").arg(step);
    command
}

fn mark(text: &str) -> io::Result<()> {
    crate::questions::mark(&[text.into()]).map(drop)
}
