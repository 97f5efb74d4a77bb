//! The system calls that crash tests need and the standard library lacks, for x86-64.

use std::ffi::{CString, c_char, c_int, c_long, c_uint, c_ulong, c_void};
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

pub type Pid = c_int;

const SIGKILL: c_int = 9;
const ENXIO: i32 = 6;
const ECHILD: i32 = 10;

unsafe extern "C" {
    fn ptrace(request: c_int, pid: Pid, address: *mut c_void, data: *mut c_void) -> c_long;
    fn waitpid(pid: Pid, status: *mut c_int, options: c_int) -> Pid;
    fn prctl(option: c_int, ...) -> c_int;
    fn ioctl(descriptor: c_int, request: c_ulong, ...) -> c_int;
    fn llistxattr(path: *const c_char, list: *mut u8, size: usize) -> isize;
    fn lgetxattr(path: *const c_char, name: *const c_char, value: *mut u8, size: usize) -> isize;
    safe fn kill(pid: Pid, signal: c_int) -> c_int;
    safe fn lseek(descriptor: c_int, offset: i64, whence: c_int) -> i64;
    safe fn sync_file_range(descriptor: c_int, offset: i64, len: i64, flags: c_uint) -> c_int;
}

fn checked(result: i64) -> io::Result<i64> {
    if result < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(result)
}

/// A ptrace request whose argument is a number.
#[derive(Clone, Copy)]
pub enum Request {
    Continue = 7,
    ContinueToExit = 24,
    Seize = 0x4206,
    Listen = 0x4208,
}

pub fn trace(request: Request, pid: Pid, argument: usize) -> io::Result<()> {
    let argument = std::ptr::without_provenance_mut(argument);
    // SAFETY: none of these requests takes its argument for an address.
    checked(unsafe { ptrace(request as c_int, pid, std::ptr::null_mut(), argument) }).map(drop)
}

/// A system call as the registers of a stopped thread show it.
#[derive(Clone, Copy)]
pub struct Syscall {
    pub number: u32,
    pub arguments: [u64; 6],
    /// A negative error number for a failure. It means nothing until the call has ended.
    pub result: i64,
}

pub fn current_syscall(pid: Pid) -> io::Result<Syscall> {
    const GET_REGISTERS: c_int = 12;
    let mut registers = [0_u64; 27];
    let buffer = registers.as_mut_ptr().cast();
    // SAFETY: the kernel fills a `user_regs_struct`, which is 27 words.
    checked(unsafe { ptrace(GET_REGISTERS, pid, std::ptr::null_mut(), buffer) })?;
    Ok(Syscall {
        number: registers[15] as u32,
        // rdi, rsi, rdx, r10, r8, r9
        arguments: [14, 13, 12, 7, 9, 8].map(|index| registers[index]),
        result: registers[10] as i64,
    })
}

/// The next child or traced thread that stops or ends, and its status. `None` if there is none.
pub fn wait_for_any() -> io::Result<Option<(Pid, c_int)>> {
    const THREADS_TOO: c_int = 0x4000_0000;
    let mut status = 0;
    loop {
        // SAFETY: `status` outlives the call.
        match checked(unsafe { waitpid(-1, &raw mut status, THREADS_TOO) }.into()) {
            Ok(pid) => return Ok(Some((pid as Pid, status))),
            Err(error) if error.raw_os_error() == Some(ECHILD) => return Ok(None),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
}

pub fn kill_process(pid: Pid) {
    kill(pid, SIGKILL);
}

/// Makes this process the parent of every descendant whose own parent ends.
pub fn adopt_orphans() -> io::Result<()> {
    const SET_CHILD_SUBREAPER: c_int = 36;
    // SAFETY: the option takes one number.
    checked(unsafe { prctl(SET_CHILD_SUBREAPER, 1 as c_ulong) }.into()).map(drop)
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
    const SET_SECCOMP: c_int = 22;
    const FILTER: c_ulong = 2;
    #[repr(C)]
    struct Program(u16, *const Instruction);
    let program = Program(instructions.len() as u16, instructions.as_ptr());
    // SAFETY: `program` is a `sock_fprog`, and the kernel copies what it points to.
    checked(unsafe { prctl(SET_SECCOMP, FILTER, &raw const program) }.into()).map(drop)
}

/// Starts to write a range of a file to the disk. This neither commits the journal nor flushes
/// the disk's cache, just as when the kernel writes dirty pages by itself. An empty range
/// reaches to the end of the file.
pub fn write_back(file: &File, range: Range<u64>, wait: bool) -> io::Result<()> {
    const WRITE: c_uint = 2;
    const WAIT_WRITE_WAIT: c_uint = 7;
    let flags = if wait { WAIT_WRITE_WAIT } else { WRITE };
    let (offset, len) = (range.start as i64, (range.end - range.start) as i64);
    checked(sync_file_range(file.as_raw_fd(), offset, len, flags).into()).map(drop)
}

/// Commits btrfs's running transaction, without writing any file's dirty pages.
pub fn commit_btrfs(file: &File) -> io::Result<()> {
    const START_SYNC: c_ulong = 0x8008_9418;
    const WAIT_SYNC: c_ulong = 0x4008_9416;
    let mut transaction = 0_u64;
    for request in [START_SYNC, WAIT_SYNC] {
        // SAFETY: the first request stores 64 bits there, and the second loads them.
        checked(unsafe { ioctl(file.as_raw_fd(), request, &raw mut transaction) }.into())?;
    }
    Ok(())
}

/// The first range at or after `offset` that is not a hole.
pub fn next_data(file: &File, offset: u64) -> io::Result<Option<Range<u64>>> {
    const SEEK_DATA: c_int = 3;
    const SEEK_HOLE: c_int = 4;
    let start = match checked(lseek(file.as_raw_fd(), offset as i64, SEEK_DATA)) {
        Err(error) if error.raw_os_error() == Some(ENXIO) => return Ok(None),
        result => result?,
    };
    let end = checked(lseek(file.as_raw_fd(), start, SEEK_HOLE))?;
    Ok(Some(start as u64..end as u64))
}

/// The names and values of a file's extended attributes, in order.
pub fn extended_attributes(path: &Path) -> io::Result<Vec<(Vec<u8>, Vec<u8>)>> {
    let path = CString::new(path.as_os_str().as_bytes())?;
    // SAFETY: the path ends in a NUL, and the kernel stores at most `size` bytes.
    let names = fetch(|buffer, size| unsafe { llistxattr(path.as_ptr(), buffer, size) })?;
    let mut attributes = Vec::new();
    for name in names.split(|&byte| byte == 0) {
        if !name.is_empty() {
            let key = CString::new(name)?;
            // SAFETY: as above.
            let get =
                |buffer, size| unsafe { lgetxattr(path.as_ptr(), key.as_ptr(), buffer, size) };
            attributes.push((name.to_vec(), fetch(get)?));
        }
    }
    attributes.sort();
    Ok(attributes)
}

/// Makes a call that tells its size when it is given no buffer.
fn fetch(call: impl Fn(*mut u8, usize) -> isize) -> io::Result<Vec<u8>> {
    let size = match checked(call(std::ptr::null_mut(), 0) as i64) {
        Err(error) if error.kind() == io::ErrorKind::Unsupported => 0,
        result => result?,
    };
    let mut bytes = vec![0; size as usize];
    if size > 0 {
        let len = checked(call(bytes.as_mut_ptr(), bytes.len()) as i64)?;
        bytes.truncate(len as usize);
    }
    Ok(bytes)
}
