//! Runs a command and all its descendants under ptrace, and stops them at the calls that
//! `syscalls` lists. Static programs and raw system calls are seen like any others.

use std::ffi::{OsStr, OsString};
use std::io::{self, ErrorKind, Read};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command, ExitCode, ExitStatus, Stdio};

use super::syscalls;
use crate::command::unstarted_status;
use crate::protocol::AGENT_PATH;
use crate::sys::{self, Pid, Ptrace, Syscall};

/// The name under which the agent is [`become_traced`].
pub const TRACED: &str = "radixblk-traced";

/// Tell system call stops apart; follow fork, vfork, clone, exec and seccomp; kill all at exit.
const OPTIONS: i32 = 0x1 | 0x2 | 0x4 | 0x8 | 0x10 | 0x80 | 0x10_0000;
const EVENT_EXEC: i32 = 4;
const EVENT_SECCOMP: i32 = 7;
const EVENT_STOP: i32 = 128;
const SIGTRAP: i32 = 5;
const SYSCALL_TRAP: i32 = SIGTRAP | 0x80;

/// A thread that has not ended stays stopped until it is [resumed](resume).
#[derive(Clone, Copy)]
pub enum Stop {
    Entering(Syscall),
    Leaving(Syscall),
    /// It has become another program.
    Executed,
    /// It has met a page fault at this address, and is about to try again.
    Faulted(u64),
    Ended(ExitStatus),
}

/// A command that runs `words` once it has been [attached](attach).
pub fn command(words: &[OsString]) -> Command {
    let mut command = Command::new(AGENT_PATH);
    command.arg0(TRACED).args(words).stdin(Stdio::piped());
    command
}

pub fn attach(mut child: Child) -> io::Result<()> {
    sys::ptrace(Ptrace::Seize, child.id(), OPTIONS)?;
    drop(child.stdin.take());
    Ok(())
}

pub fn next_stop() -> io::Result<(Pid, Stop)> {
    loop {
        let vanished = || io::Error::other("the workload vanished");
        let (thread, status) = sys::wait_for_any()?.ok_or_else(vanished)?;
        let Some(signal) = status.stopped_signal() else {
            return Ok((thread, Stop::Ended(status)));
        };
        // A thread can be killed while it is stopped. Then these requests fail, and its end
        // is the next thing that is heard of it.
        let syscall = || sys::current_syscall(thread).ok();
        let go_on = |request, signal| sys::ptrace(request, thread, signal).ok().and(None);
        let stop = match (status.into_raw() >> 16, signal) {
            (EVENT_SECCOMP, _) => syscall().map(Stop::Entering),
            (0, SYSCALL_TRAP) => syscall().map(Stop::Leaving),
            (EVENT_EXEC, _) => Some(Stop::Executed),
            (0, SIGTRAP) if let Some(address) = sys::trapped_fault(thread) => {
                Some(Stop::Faulted(address))
            }
            (0, _) => go_on(Ptrace::Continue, signal),
            (EVENT_STOP, _) if signal != SIGTRAP => go_on(Ptrace::Listen, 0),
            _ => go_on(Ptrace::Continue, 0),
        };
        if let Some(stop) = stop {
            return Ok((thread, stop));
        }
    }
}

/// With `until_exit`, the thread stops again when it leaves the call that it is entering.
pub fn resume(thread: Pid, until_exit: bool) {
    let request = match until_exit {
        true => Ptrace::ContinueToExit,
        false => Ptrace::Continue,
    };
    let _ = sys::ptrace(request, thread, 0);
}

/// The child's half: waits until it is traced, and turns into the command. Returns an exit status,
/// as a shell would, if it cannot.
pub fn become_traced(command: &[OsString]) -> io::Result<ExitCode> {
    let (program, arguments) = command.split_first().ok_or(ErrorKind::InvalidInput)?;
    io::stdin().read_to_end(&mut Vec::new())?;
    sys::install_seccomp_filter(&syscalls::filter())?;
    let mut command = Command::new(program);
    let error = command.args(arguments).stdin(Stdio::null()).exec();
    Ok(explain_failed_start(program, arguments, &error).into())
}

/// Returns the exit status that a shell would give.
pub fn explain_failed_start(program: &OsStr, arguments: &[OsString], error: &io::Error) -> u8 {
    eprintln!("cannot run {}: {error}", program.display());
    let is_missing = error.kind() == ErrorKind::NotFound;
    if is_missing && arguments.is_empty() && program.to_string_lossy().contains(' ') {
        eprintln!("The workload is a program and its arguments. Put sh -c before a shell command.");
    }
    unstarted_status(error)
}
