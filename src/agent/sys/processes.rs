//! System calls on processes: starting, tracing, killing and collecting them.

use std::ffi::c_long;
use std::io::{self, ErrorKind};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command, ExitStatus};

use super::{IOCTL, call, check, syscall};

const WAIT4: c_long = 61;
const KILL: c_long = 62;
const PTRACE: c_long = 101;
const SETUID: c_long = 105;
const SETGID: c_long = 106;
const SETSID: c_long = 112;
const SETGROUPS: c_long = 116;
const PRCTL: c_long = 157;
const GETTID: c_long = 186;

const SIGKILL: c_long = 9;

/// The id of a process, or of one of its threads.
pub type Pid = u32;

pub fn own_thread() -> Pid {
    call(GETTID, []).unwrap_or_default() as Pid
}

pub fn signal_group(group: u32, signal: i32) {
    let _ = call(KILL, [-c_long::from(group), signal.into()]);
}

/// Spares only process 1 and the caller.
pub fn kill_all_others() {
    let _ = call(KILL, [-1, SIGKILL]);
}

/// Starts a command in a session of its own, whose terminal is its standard input if it has one.
pub fn spawn_session(mut command: Command, has_terminal: bool) -> io::Result<Child> {
    const TIOCSCTTY: c_long = 0x540e;
    let start_session = move || {
        call(SETSID, [])?;
        if has_terminal {
            call(IOCTL, [0, TIOCSCTTY])?;
        }
        Ok(())
    };
    // SAFETY: the closure only makes system calls, which is safe between `fork` and `exec`.
    unsafe { command.pre_exec(start_session) }.spawn()
}

/// Has a command give up root for this user and these groups.
pub fn start_as(command: &mut Command, uid: u32, gid: u32, groups: Vec<u32>) {
    let change_user = move || {
        // SAFETY: the call reads as many numbers as the vector has.
        check(unsafe { syscall(SETGROUPS, groups.len(), groups.as_ptr()) })?;
        call(SETGID, [gid.into()])?;
        call(SETUID, [uid.into()]).map(drop)
    };
    // SAFETY: the closure only makes system calls, which is safe between `fork` and `exec`.
    unsafe { command.pre_exec(change_user) };
}

/// The next child or traced thread that stops or ends. `None` if there is none.
pub fn wait_for_any() -> io::Result<Option<(Pid, ExitStatus)>> {
    const THREADS_TOO: c_long = 0x4000_0000;
    const ECHILD: i32 = 10;
    let mut status = 0_i32;
    loop {
        // SAFETY: `status` outlives the call.
        match check(unsafe { syscall(WAIT4, -1_i64, &raw mut status, THREADS_TOO, 0_i64) }) {
            Ok(pid) => return Ok(Some((pid as Pid, ExitStatus::from_raw(status)))),
            Err(error) if error.raw_os_error() == Some(ECHILD) => return Ok(None),
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
}

/// Waits until no child is left in a process group.
pub fn wait_for_group(group: u32) {
    while call(WAIT4, [-c_long::from(group)]).is_ok() {}
}

/// Makes this process the parent of every descendant whose own parent ends.
pub fn adopt_orphans() -> io::Result<()> {
    const SET_CHILD_SUBREAPER: c_long = 36;
    call(PRCTL, [SET_CHILD_SUBREAPER, 1]).map(drop)
}

/// A ptrace request whose argument is a number.
#[derive(Clone, Copy)]
pub enum Ptrace {
    Continue = 7,
    ContinueToExit = 24,
    Seize = 0x4206,
    Listen = 0x4208,
}

pub fn ptrace(request: Ptrace, thread: Pid, argument: i32) -> io::Result<()> {
    let arguments = [request as c_long, thread.into(), 0, argument.into()];
    call(PTRACE, arguments).map(drop)
}

/// A system call as the registers of a stopped thread show it.
#[derive(Clone, Copy)]
pub struct Syscall {
    pub number: u32,
    pub arguments: [u64; 6],
    /// A negative error number for a failure. It means nothing until the call has ended.
    pub result: i64,
}

impl Syscall {
    /// One that has not been made. The arguments that are not given are 0.
    pub fn new(number: u32, given: &[u64]) -> Self {
        Self {
            number,
            arguments: std::array::from_fn(|index| given.get(index).copied().unwrap_or(0)),
            result: 0,
        }
    }
}

pub fn current_syscall(thread: Pid) -> io::Result<Syscall> {
    const GET_REGISTERS: c_long = 12;
    let (thread, mut registers) = (c_long::from(thread), [0_u64; 27]);
    // SAFETY: the kernel fills a `user_regs_struct`, which is 27 words.
    check(unsafe { syscall(PTRACE, GET_REGISTERS, thread, 0_i64, registers.as_mut_ptr()) })?;
    Ok(Syscall {
        number: registers[15] as u32,
        // rdi, rsi, rdx, r10, r8, r9
        arguments: [14, 13, 12, 7, 9, 8].map(|index| registers[index]),
        result: registers[10] as i64,
    })
}

/// One instruction of classic BPF.
#[repr(C)]
pub struct Instruction {
    pub code: u16,
    pub skip_if_true: u8,
    pub skip_if_false: u8,
    pub operand: u32,
}

pub fn install_seccomp_filter(instructions: &[Instruction]) -> io::Result<()> {
    const SET_SECCOMP: c_long = 22;
    const SET_NO_NEW_PRIVS: c_long = 38;
    const FILTER: c_long = 2;
    #[repr(C)]
    struct Program(u16, *const Instruction);
    let program = Program(instructions.len() as u16, instructions.as_ptr());
    // SAFETY: `program` is a `sock_fprog`, and the kernel copies what it points to.
    let install = || check(unsafe { syscall(PRCTL, SET_SECCOMP, FILTER, &raw const program) });
    // A user other than root must first give up what setuid programs would grant.
    let again = |_| call(PRCTL, [SET_NO_NEW_PRIVS, 1]).and_then(|_| install());
    install().or_else(again).map(drop)
}

/// A stopped thread's `user_regs_struct`, and as many words from its stack pointer upwards as are
/// mapped and fit into `buffer`.
pub fn registers_and_stack(thread: Pid, buffer: &mut [u64]) -> io::Result<([u64; 27], &[u64])> {
    const GET_REGISTERS: c_long = 12;
    const PROCESS_VM_READV: c_long = 310;
    let (thread, mut registers) = (c_long::from(thread), [0_u64; 27]);
    // SAFETY: the kernel fills a `user_regs_struct`, which is 27 words.
    check(unsafe { syscall(PTRACE, GET_REGISTERS, thread, 0_i64, registers.as_mut_ptr()) })?;
    let size = size_of_val(buffer) as u64;
    let (ours, theirs) = ([buffer.as_mut_ptr() as u64, size], [registers[19], size]);
    let (ours, theirs) = (ours.as_ptr(), theirs.as_ptr());
    // SAFETY: each array is an `iovec`, and the one that the kernel writes through is `buffer`.
    let read = unsafe { syscall(PROCESS_VM_READV, thread, ours, 1_i64, theirs, 1_i64, 0_i64) };
    Ok((registers, &buffer[..read.max(0) as usize / 8]))
}
