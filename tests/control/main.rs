//! Every command of `radixblk`, tried as a user would: through the program and its sockets.

#[path = "../support/mod.rs"]
mod support;

mod export;
mod faults;
mod forks;
mod links;
mod manual;
mod power;
mod protocol;
mod raw;
mod run;
mod sandbox;
mod serve;
mod snapshots;
mod sockets;
mod stat;
mod state;
mod trace;

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;
use support::{Outcome, Process, Server, radixblk, wait_until};
use tempfile::TempDir;

const PROGRAM: &str = env!("CARGO_BIN_EXE_radixblk");

/// A server with a disk of 16 MiB and the usual options.
fn small_server() -> Server {
    Server::start(&["--size", "16M"])
}

fn run_in(folder: &Path, arguments: &[&str]) -> Outcome {
    Outcome::of(radixblk().current_dir(folder).args(arguments))
}

/// Runs a script with the program as `$0`.
fn shell(folder: &Path, script: &str) -> Command {
    let mut command = Command::new("sh");
    command.current_dir(folder).args(["-c", script, PROGRAM]);
    command
}

/// Like [`shell`], in namespaces where any user may mount.
fn with_own_mounts(folder: &Path, script: &str) -> Command {
    let mut command = Command::new("unshare");
    command
        .current_dir(folder)
        .args(["-Urm", "sh", "-ec", script, PROGRAM]);
    command
}

/// Forks the server's disk and returns the new socket.
fn fork(server: &Server, name: &str) -> PathBuf {
    server.run("fork", &[name]).success();
    server.path(name)
}

/// `radixblk VERB SOCKET ARGUMENTS` for any socket, such as a fork's.
fn run_on(socket: &Path, verb: &str, arguments: &[&str]) -> Outcome {
    Outcome::of(radixblk().arg(verb).arg(socket).args(arguments))
}

fn stat_of(socket: &Path) -> Value {
    serde_json::from_str(&run_on(socket, "stat", &["--json"]).success()).unwrap()
}

fn memory_used(server: &Server) -> u64 {
    server.stat()["memory_used"].as_u64().unwrap()
}

fn file_names(folder: &Path) -> Vec<String> {
    let entries = fs::read_dir(folder).unwrap();
    let mut names: Vec<_> = entries
        .map(|entry| entry.unwrap().file_name().into_string().unwrap())
        .collect();
    names.sort();
    names
}

/// A command that runs while the test goes on, with what it has printed so far.
struct Background {
    process: Process,
    output: TempDir,
}

impl Background {
    fn start(command: &mut Command) -> Self {
        let output = tempfile::tempdir().unwrap();
        let [stdout, stderr] = ["out", "err"].map(|n| File::create(output.path().join(n)).unwrap());
        let process = Process::spawn(command.stdout(stdout).stderr(stderr));
        Self { process, output }
    }

    /// Starts a server in whatever way, and waits for the line that says it is ready.
    fn serve(command: &mut Command) -> Self {
        let mut server = Self::start(command);
        wait_until("the server is ready", || {
            assert!(server.process.is_alive(), "{}", server.stderr());
            server.stdout().ends_with('\n')
        });
        server
    }

    fn stdout(&self) -> String {
        self.printed("out")
    }

    fn stderr(&self) -> String {
        self.printed("err")
    }

    fn printed(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.output.path().join(name)).unwrap()).into_owned()
    }
}
