//! The system calls that the standard library lacks, behind safe functions. The numbers and layouts
//! are those of x86-64 Linux.
//!
//! Those on files, on processes and on traced threads have a file each, and all others are here.

mod files;
mod processes;
mod tracing;

use std::ffi::{CString, c_long};
use std::fs::File;
use std::io::{self, ErrorKind, Read, Seek, SeekFrom};
use std::net::UdpSocket;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::Duration;

pub use files::*;
pub use processes::*;
pub use tracing::*;

unsafe extern "C" {
    fn syscall(number: c_long, ...) -> c_long;
}

const POLL: c_long = 7;
const IOCTL: c_long = 16;
const MKNOD: c_long = 133;
const MOUNT: c_long = 165;
const UMOUNT2: c_long = 166;
const SETHOSTNAME: c_long = 170;
const INIT_MODULE: c_long = 175;
const DELETE_MODULE: c_long = 176;
const CLOCK_SETTIME: c_long = 227;

const O_NOCTTY: i32 = 0o400;
const O_NONBLOCK: i32 = 0o4000;

fn check(result: c_long) -> io::Result<c_long> {
    if result < 0 {
        Err(io::Error::last_os_error())
    } else {
        Ok(result)
    }
}

/// Makes a call whose arguments are all plain numbers.
fn call<const N: usize>(number: c_long, arguments: [c_long; N]) -> io::Result<c_long> {
    let [first, second, third, fourth, fifth] =
        std::array::from_fn(|index| arguments.get(index).copied().unwrap_or(0));
    // SAFETY: no caller in this folder names a call that takes a pointer, other than a null one.
    check(unsafe { syscall(number, first, second, third, fourth, fifth) })
}

/// Makes an `ioctl` that reads or writes one `T`.
fn control<T>(file: &impl AsFd, request: c_long, argument: &mut T) -> io::Result<()> {
    let file = c_long::from(file.as_fd().as_raw_fd());
    // SAFETY: each caller in this folder gives a `T` as large as its request's argument.
    check(unsafe { syscall(IOCTL, file, request, &raw mut *argument) }).map(drop)
}

fn c_path(path: &Path) -> io::Result<CString> {
    Ok(CString::new(path.as_os_str().as_bytes())?)
}

pub fn mount(source: &str, point: &Path, kind: &str, flags: u64, options: &str) -> io::Result<()> {
    let (source, point) = (CString::new(source)?, c_path(point)?);
    let (kind, options) = (CString::new(kind)?, CString::new(options)?);
    let [source, point, kind, options] = [&source, &point, &kind, &options].map(|s| s.as_ptr());
    // SAFETY: the four strings outlive the call, which only reads them.
    check(unsafe { syscall(MOUNT, source, point, kind, flags, options) }).map(drop)
}

pub fn unmount(point: &Path) -> io::Result<()> {
    let point = c_path(point)?;
    // SAFETY: the string outlives the call, which only reads it.
    check(unsafe { syscall(UMOUNT2, point.as_ptr(), 0_i64) }).map(drop)
}

pub fn load_module(image: &[u8], parameters: &str) -> io::Result<()> {
    let parameters = CString::new(parameters)?;
    // SAFETY: the slice and the string outlive the call, which only reads them.
    check(unsafe {
        syscall(
            INIT_MODULE,
            image.as_ptr(),
            image.len(),
            parameters.as_ptr(),
        )
    })
    .map(drop)
}

pub fn unload_module(name: &str) -> io::Result<()> {
    let name = CString::new(name)?;
    // SAFETY: the string outlives the call, which only reads it.
    check(unsafe { syscall(DELETE_MODULE, name.as_ptr(), c_long::from(O_NONBLOCK)) }).map(drop)
}

pub fn make_misc_device(path: &Path, minor: u64) -> io::Result<()> {
    const CHARACTER_DEVICE: c_long = 0o020_600;
    const MISC_MAJOR: u64 = 10;
    let path = c_path(path)?;
    // SAFETY: the string outlives the call, which only reads it.
    check(unsafe {
        syscall(
            MKNOD,
            path.as_ptr(),
            CHARACTER_DEVICE,
            MISC_MAJOR << 8 | minor,
        )
    })
    .map(drop)
}

pub fn set_host_name(name: &str) -> io::Result<()> {
    // SAFETY: the call reads as many bytes as the name has.
    check(unsafe { syscall(SETHOSTNAME, name.as_ptr(), name.len()) }).map(drop)
}

pub fn set_clock(since_1970: Duration) -> io::Result<()> {
    let time = [since_1970.as_secs(), since_1970.subsec_nanos().into()];
    // SAFETY: the array has the layout of a `timespec`, and outlives the call.
    check(unsafe { syscall(CLOCK_SETTIME, 0_i64, time.as_ptr()) }).map(drop)
}

pub fn seed_random_numbers(seed: &[u8]) -> io::Result<()> {
    const RNDADDENTROPY: c_long = 0x4008_5203;
    const RNDRESEEDCRNG: c_long = 0x5207;
    #[repr(C)]
    struct Entropy {
        bits: i32,
        length: i32,
        bytes: [u8; 32],
    }
    let mut entropy = Entropy {
        bits: 256,
        length: 32,
        bytes: seed.try_into().map_err(io::Error::other)?,
    };
    let random = File::open("/dev/urandom")?;
    control(&random, RNDADDENTROPY, &mut entropy)?;
    control(&random, RNDRESEEDCRNG, &mut ())
}

pub fn raise_loopback() -> io::Result<()> {
    const SIOCSIFFLAGS: c_long = 0x8914;
    const IFF_UP: u8 = 1;
    // An `ifreq`: the name in 16 bytes, and then the flags.
    let mut request = [0_u8; 40];
    request[..2].copy_from_slice(b"lo");
    request[16] = IFF_UP;
    control(&UdpSocket::bind("0.0.0.0:0")?, SIOCSIFFLAGS, &mut request)
}

pub fn discard(disk: &File, offset: u64, length: u64) -> io::Result<()> {
    const BLKDISCARD: c_long = 0x1277;
    control(disk, BLKDISCARD, &mut [offset, length])
}

/// Returns the two ends of a new pseudo-terminal: ours, and the command's.
pub fn open_terminal() -> io::Result<(File, File)> {
    const TIOCSPTLCK: c_long = 0x4004_5431;
    const TIOCGPTN: c_long = 0x8004_5430;
    let mut options = File::options();
    options.read(true).write(true).custom_flags(O_NOCTTY);
    let ours = options.open("/dev/ptmx")?;
    let mut number = 0_u32;
    control(&ours, TIOCSPTLCK, &mut 0_i32)?;
    control(&ours, TIOCGPTN, &mut number)?;
    Ok((ours, options.open(format!("/dev/pts/{number}"))?))
}

pub fn set_terminal_size(terminal: &File, rows: u64, columns: u64) -> io::Result<()> {
    const TIOCSWINSZ: c_long = 0x5414;
    control(
        terminal,
        TIOCSWINSZ,
        &mut [rows as u16, columns as u16, 0, 0],
    )
}

/// Returns the index of the first file that can be read or has ended.
pub fn first_readable(files: &[BorrowedFd<'_>], wait: bool) -> io::Result<Option<usize>> {
    const POLLIN: i16 = 1;
    #[repr(C)]
    struct Poll {
        file: i32,
        wanted: i16,
        found: i16,
    }
    let to_poll = |file: &BorrowedFd<'_>| Poll {
        file: file.as_raw_fd(),
        wanted: POLLIN,
        found: 0,
    };
    let mut polls: Vec<Poll> = files.iter().map(to_poll).collect();
    let timeout: c_long = if wait { -1 } else { 0 };
    // SAFETY: the vector holds as many `pollfd`s as the call is told, and outlives it.
    check(unsafe { syscall(POLL, polls.as_mut_ptr(), polls.len(), timeout) })?;
    Ok(polls.iter().position(|poll| poll.found != 0))
}

/// Makes a call whose error number says little, and adds what the kernel has logged to its error.
pub fn with_kernel_log(call: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
    let log = KernelLog::open();
    call().map_err(|error| {
        let mut text = error.to_string();
        for line in log.map(KernelLog::new_lines).unwrap_or_default() {
            text += &format!("\n  {line}");
        }
        io::Error::new(error.kind(), text)
    })
}

/// The kernel's log, from the moment at which it was opened.
struct KernelLog(File);

impl KernelLog {
    fn open() -> Option<Self> {
        let mut options = File::options();
        options.read(true).custom_flags(O_NONBLOCK);
        let mut log = options.open("/dev/kmsg").ok()?;
        log.seek(SeekFrom::End(0)).ok()?;
        Some(Self(log))
    }

    fn new_lines(mut self) -> Vec<String> {
        const MAX_LINES: usize = 20;
        let mut lines = Vec::new();
        let mut record = [0; 8192];
        while lines.len() < MAX_LINES {
            match self.0.read(&mut record) {
                // Some records were overwritten, and the next read goes on after them.
                Err(error) if error.kind() == ErrorKind::BrokenPipe => {}
                Err(_) | Ok(0) => break,
                Ok(length) => {
                    let record = String::from_utf8_lossy(&record[..length]);
                    let text = record.split_once(';').unwrap_or_default().1;
                    lines.extend(text.lines().next().map(String::from));
                }
            }
        }
        lines
    }
}
