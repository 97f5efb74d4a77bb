//! The guest's process 1: a small static program that does what the host asks over one port.
//!
//! `build.rs` compiles it, with no crates, and `radixblk` carries the result. Started under the name
//! of one of its tools, it is that tool.
//!
//! | file | job |
//! |---|---|
//! | `protocol` | the messages and their bytes, shared with the host |
//! | `boot` | process 1 itself: what must exist before the host can be reached |
//! | `port`, `serve` | the channel to the host, and the handling of each message |
//! | `command`, `users` | run a command and carry its streams; find the user that it runs as |
//! | `mounts`, `disk_root` | the root, mounting and unmounting |
//! | `disk` | look at the disk, and format it |
//! | `questions`, `modules` | the tools `mark` and `modprobe`, which ask the host |
//! | `crash_test` | record a workload and check crash states, for `radixblk crash-test` |
//! | `sys` | the system calls that the standard library lacks |

mod boot;
mod command;
mod crash_test;
mod disk;
mod disk_root;
mod modules;
mod mounts;
mod port;
mod protocol;
mod questions;
mod serve;
mod sys;
mod users;

use std::ffi::OsString;
use std::fmt::Display;
use std::io;
use std::path::Path;
use std::process::ExitCode;

fn main() -> ExitCode {
    let mut arguments = std::env::args_os();
    let program = arguments.next().unwrap_or_default();
    let arguments: Vec<OsString> = arguments.collect();
    let name = Path::new(&program).file_name().unwrap_or_default();
    let result = match name.to_str().unwrap_or_default() {
        "init" => boot::init(),
        "agent" => serve::serve(),
        "mark" => questions::mark(&arguments),
        "modprobe" => modules::modprobe(&arguments),
        "radixblk-serving" => crash_test::serve(&arguments),
        crash_test::TRACED => crash_test::become_traced(&arguments),
        _ => Err(io::Error::other("the agent has no such tool")),
    };
    result.unwrap_or_else(|error| {
        eprintln!("{}: {error}", name.display());
        ExitCode::FAILURE
    })
}

/// Puts the step that failed in front of an error.
trait Context<T> {
    fn context(self, step: impl Display) -> io::Result<T>;
}

impl<T> Context<T> for io::Result<T> {
    fn context(self, step: impl Display) -> io::Result<T> {
        self.map_err(|error| io::Error::new(error.kind(), format!("{step}: {error}")))
    }
}
