//! `run`.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::process::Signal;

use crate::support::{Client, MIB, Outcome, radixblk, wait_until};
use crate::{Background, PROGRAM, file_names, stat_of};

/// Runs a shell script beside a disk of 1 MiB. In it `$0` is the program.
fn run_script(script: &str) -> Command {
    let mut command = radixblk();
    command.args(["run", "--size", "1M", "--", "sh", "-c", script, PROGRAM]);
    command
}

/// Starts a script that prints the socket first, and returns that.
fn start_script(script: &str) -> (Background, PathBuf) {
    let run = Background::serve(&mut run_script(script));
    let socket = run.stdout().trim().into();
    (run, socket)
}

#[test]
fn the_command_gets_the_socket_and_the_output_to_itself() {
    let script = r#""$0" fork {} {}.fork && test "x,$RADIXBLK_SOCKET" = x,{} && echo {}"#;
    let outcome = Outcome::of(&mut run_script(script));
    assert_eq!(outcome.stderr, "");
    let socket = outcome.success();
    assert_eq!(socket.lines().count(), 1);
    assert!(!Path::new(socket.trim()).parent().unwrap().exists());
}

#[test]
fn the_command_is_outside_the_sandbox() {
    let own = fs::read_to_string("/proc/self/status").unwrap();
    let its = Outcome::of(&mut run_script(
        "grep -E 'Seccomp|NoNewPrivs' /proc/self/status",
    ));
    assert!(its.success().lines().all(|line| own.contains(line)));
}

#[test]
fn the_status_is_the_commands() {
    let code = |script| Outcome::of(&mut run_script(script)).code;
    assert_eq!(code("exit 7"), Some(7));
    assert_eq!(code("kill -KILL $$"), Some(128 + 9));
    let run = |program| Outcome::of(radixblk().args(["run", "--size=1M", "--", program]));
    run("/no/such/program").failure(127, "/no/such/program");
    run("/dev/null").failure(126, "/dev/null");
}

#[test]
fn nothing_runs_if_the_disk_cannot_be_served() {
    let folder = tempfile::tempdir().unwrap();
    for (options, code, words) in [
        ("--read-only", 2, "give --size"),
        ("--image=missing", 1, "missing"),
    ] {
        let mut command = radixblk();
        command.current_dir(&folder).env("TMPDIR", folder.path());
        Outcome::of(command.args(["run", options, "--", "touch", "ran"])).failure(code, words);
        assert!(file_names(folder.path()).is_empty());
    }
}

#[test]
fn a_signal_goes_to_the_command_which_still_has_its_disk() {
    let script = r#"trap '"$0" snapshot {} last && exit 5' TERM; echo {}
                    while :; do sleep 0.05; done"#;
    let (mut run, socket) = start_script(script);
    assert_eq!(Client::connect(&socket).size(), MIB);
    assert_eq!(run.process.stop().code(), Some(5));
    assert!(!socket.parent().unwrap().exists());
}

#[test]
fn the_server_does_not_outlive_a_killed_run() {
    let (mut run, socket) = start_script("echo {}; while test -e {}; do sleep 0.05; done");
    run.process.kill();
    let folder = socket.parent().unwrap();
    wait_until("the server has cleaned up", || {
        fs::remove_dir(folder).is_ok()
    });
}

#[test]
fn a_server_that_died_fails_the_run() {
    let (mut run, socket) = start_script(r#"echo {}; while "$0" power-on {}; do sleep 0.05; done"#);
    let server = stat_of(&socket)["pid"].as_i64().unwrap();
    let server = rustix::process::Pid::from_raw(server as i32).unwrap();
    rustix::process::kill_process(server, Signal::KILL).unwrap();
    assert_eq!(run.process.wait().code(), Some(1));
    assert!(run.stderr().contains("the server failed"));
}

#[test]
fn an_awkward_temporary_folder_is_avoided() {
    let folder = tempfile::Builder::new().prefix("a b,$").tempdir().unwrap();
    Outcome::of(run_script(r#""$0" stat {}"#).env("TMPDIR", folder.path())).success();
}
