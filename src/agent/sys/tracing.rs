//! System calls that reach into a traced thread: its registers, its signals, its descriptors and
//! its page faults.

use std::ffi::c_long;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd};

use super::{Pid, call, check, syscall};

const PTRACE: c_long = 101;
const PERF_EVENT_OPEN: c_long = 298;
const PIDFD_OPEN: c_long = 434;
const PIDFD_GETFD: c_long = 438;

/// A register, by its place in `struct user_regs_struct`.
#[derive(Clone, Copy)]
pub enum Register {
    Result = 10,
    ThirdArgument = 12,
    CallNumber = 15,
}

pub fn set_register(thread: Pid, register: Register, value: i64) -> io::Result<()> {
    const POKE_USER: c_long = 6;
    call(
        PTRACE,
        [POKE_USER, thread.into(), 8 * register as c_long, value],
    )
    .map(drop)
}

/// Owns the new descriptor that a call has returned.
fn own(descriptor: c_long) -> File {
    // SAFETY: each caller in this file passes one that the kernel has just made for it.
    unsafe { File::from_raw_fd(descriptor as i32) }
}

/// The open file behind a descriptor of another process.
pub fn copy_descriptor(process: Pid, descriptor: i32) -> io::Result<File> {
    let process = own(call(PIDFD_OPEN, [process.into()])?);
    call(PIDFD_GETFD, [process.as_raw_fd().into(), descriptor.into()]).map(own)
}

/// While the result is open, each page fault sends SIGTRAP to the thread, before the instruction is
/// tried again. That goes for its later children too, and ends when it runs another program.
pub fn trap_page_faults(thread: Pid) -> io::Result<File> {
    const SOFTWARE: u64 = 1;
    const PAGE_FAULTS: u64 = 2;
    const SAMPLE_ADDRESS: u64 = 8;
    /// `inherit`, `exclude_kernel`, `exclude_hv`, `remove_on_exec` and `sigtrap`.
    const FLAGS: u64 = 1 << 1 | 1 << 5 | 1 << 6 | 1 << 36 | 1 << 37;
    const CLOSE_ON_EXEC: c_long = 8;
    let mut event = [0_u64; 16];
    let kind_and_size = SOFTWARE | (size_of_val(&event) as u64) << 32;
    event[..6].copy_from_slice(&[kind_and_size, PAGE_FAULTS, 1, SAMPLE_ADDRESS, 0, FLAGS]);
    let (event, thread) = (event.as_ptr(), c_long::from(thread));
    // SAFETY: the array is a `perf_event_attr` that gives its own size, and outlives the call.
    check(unsafe {
        syscall(
            PERF_EVENT_OPEN,
            event,
            thread,
            -1_i64,
            -1_i64,
            CLOSE_ON_EXEC,
        )
    })
    .map(own)
}

/// The address of the fault, if [`trap_page_faults`] has sent the SIGTRAP at which a thread stands.
pub fn trapped_fault(thread: Pid) -> Option<u64> {
    const GET_SIGNAL_INFO: c_long = 0x4202;
    const TRAP_PERF: u32 = 6;
    let (thread, mut info) = (c_long::from(thread), [0_u64; 16]);
    // SAFETY: the kernel fills a `siginfo_t`, which is 16 words.
    check(unsafe { syscall(PTRACE, GET_SIGNAL_INFO, thread, 0_i64, info.as_mut_ptr()) }).ok()?;
    (info[1] as u32 == TRAP_PERF).then_some(info[2])
}
