//! Runs a command and all its descendants under ptrace, and stops them at the calls that
//! `syscalls` lists. Static programs and raw system calls are seen like any others.

use std::collections::{HashMap, HashSet};
use std::ffi::OsString;
use std::io::{self, Read};
use std::os::fd::AsFd;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, ExitStatus, Stdio};

use super::sys::{self, Pid, Request, Syscall};
use super::syscalls;

/// Tell system call stops apart; follow fork, vfork, clone, exec and seccomp; kill all at exit.
const OPTIONS: usize = 0x1 | 0x2 | 0x4 | 0x8 | 0x10 | 0x80 | 0x10_0000;
const EVENT_SECCOMP: i32 = 7;
const EVENT_STOP: i32 = 128;
const SIGTRAP: i32 = 5;
const SYSCALL_TRAP: i32 = SIGTRAP | 0x80;

/// The thread that makes a call stays stopped while the observer looks at it.
pub trait Observer {
    type Entered;

    /// The command is about to start as process `pid`.
    fn starting(&mut self, pid: Pid) -> io::Result<()>;
    /// Returns `None` if the call's end is of no interest.
    fn entering(&mut self, thread: Pid, call: Syscall) -> io::Result<Option<Self::Entered>>;
    fn leaving(&mut self, thread: Pid, entered: Self::Entered, result: i64) -> io::Result<()>;
}

/// Returns when the command has ended and what it left running is killed. All its output goes to
/// standard error.
pub fn run<O: Observer>(command: &[OsString], observer: &mut O) -> io::Result<ExitStatus> {
    let mut child = super::own_tool("traced")
        .args(command)
        .process_group(0)
        .stdin(Stdio::piped())
        .stdout(io::stderr().as_fd().try_clone_to_owned()?)
        .spawn()?;
    let main = child.id() as Pid;
    sys::trace(Request::Seize, main, OPTIONS)?;
    observer.starting(main)?;
    drop(child.stdin.take());

    let mut threads = HashSet::new();
    let mut in_progress: HashMap<Pid, O::Entered> = HashMap::new();
    let mut outcome = None;
    while let Some((thread, status)) = sys::wait_for_any()? {
        let Some(signal) = ExitStatus::from_raw(status).stopped_signal() else {
            threads.remove(&thread);
            in_progress.remove(&thread);
            if thread == main {
                outcome = Some(ExitStatus::from_raw(status));
                for &left in &threads {
                    sys::kill_process(left);
                }
            }
            continue;
        };
        if outcome.is_some() {
            sys::kill_process(thread);
            continue;
        }
        threads.insert(thread);
        // A thread can be killed while it is stopped. Then these requests fail, and its end
        // is the next thing that is heard of it.
        let (mut request, mut deliver) = (Request::Continue, 0);
        match (status >> 16, signal) {
            (EVENT_SECCOMP, _) => {
                if let Ok(call) = sys::current_syscall(thread)
                    && let Some(entered) = observer.entering(thread, call)?
                {
                    in_progress.insert(thread, entered);
                    request = Request::ContinueToExit;
                }
            }
            (0, SYSCALL_TRAP) => {
                if let Some(entered) = in_progress.remove(&thread)
                    && let Ok(call) = sys::current_syscall(thread)
                {
                    observer.leaving(thread, entered, call.result)?;
                }
            }
            (0, _) => deliver = signal as usize,
            (EVENT_STOP, _) if signal != SIGTRAP => request = Request::Listen,
            _ => {}
        }
        let _ = sys::trace(request, thread, deliver);
    }
    outcome.ok_or_else(|| io::Error::other("the workload vanished"))
}

/// The child's half of [`run`]: waits until it is traced, and turns into the command. Returns an
/// exit status, as a shell would, if it cannot.
pub fn become_traced(command: &[OsString]) -> io::Result<u8> {
    let (program, arguments) = command.split_first().ok_or(io::ErrorKind::InvalidInput)?;
    io::stdin().read_to_end(&mut Vec::new())?;
    sys::install_seccomp_filter(&syscalls::filter())?;
    let error = Command::new(program)
        .args(arguments)
        .current_dir(super::top())
        .stdin(Stdio::null())
        .exec();
    eprintln!("cannot run {}: {error}", program.display());
    let is_missing = error.kind() == io::ErrorKind::NotFound;
    if is_missing && arguments.is_empty() && program.to_string_lossy().contains(' ') {
        eprintln!("The workload is a program and its arguments. Put sh -c before a shell command.");
    }
    Ok(if is_missing { 127 } else { 126 })
}
