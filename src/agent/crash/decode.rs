//! Turns a stopped thread's system call into what it does to the folder under test.
//!
//! Everything is read from /proc. A call that concerns another filesystem, or whose arguments
//! cannot be read, gives `None`.

use std::ffi::OsStr;
use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use super::sys::{Pid, Syscall};
use super::syscalls::{self, O_CREAT, O_TMPFILE, O_TRUNC, Offset, OpenFlags, PathAt, Shape};
use super::top;
use crate::protocol::UNNAMED;

const AT_FDCWD: i32 = -100;
const O_ACCMODE: u64 = 3;
const O_APPEND: u64 = 0o2000;
const O_DSYNC: u64 = 0o10_000;
const O_DIRECT: u64 = 0o40_000;
const RWF_DSYNC_OR_SYNC: u64 = 2 | 4;
const RWF_APPEND: u64 = 16;
const PATH_MAX: usize = 4096;
/// The errors that come from the disk or the filesystem: EIO, ENOSPC, EROFS, EBADMSG, EUCLEAN.
const STORAGE_ERRORS: [i64; 5] = [5, 28, 30, 74, 117];

/// A call that has ended. Paths are relative to the folder.
#[derive(Default)]
pub struct Call {
    pub name: &'static str,
    pub operation: &'static str,
    pub path: PathBuf,
    /// The new name that a rename or a link gives.
    pub to: Option<PathBuf>,
    pub inode: u64,
    pub offset: u64,
    pub bytes: u64,
    /// A write that begins within the file, and not at or past its end.
    pub overwrites: bool,
    /// A write that is durable when it returns.
    pub is_synced: bool,
    /// A write that goes past the page cache.
    pub is_direct: bool,
    /// An error number, or 0.
    pub error: i64,
    /// Opens the file again, for as long as the thread is stopped.
    pub handle: Option<PathBuf>,
}

/// A call that has begun.
pub struct Entered {
    syscall: Syscall,
    shape: Shape,
    pub call: Call,
    /// Whether it will wait for the disk.
    pub waits: bool,
    /// The size of the file before the call, if there was one.
    old_size: Option<u64>,
}

pub struct Decoder {
    device: u64,
}

impl Decoder {
    pub fn new() -> io::Result<Self> {
        let device = fs::metadata(top())?.dev();
        Ok(Self { device })
    }

    pub fn enter(&self, thread: Pid, syscall: Syscall) -> Option<Entered> {
        let (name, shape) = syscalls::look_up(syscall.number)?;
        let thread = Thread(thread, syscall.arguments);
        let mut call = Call {
            name,
            ..Call::default()
        };
        let (mut flags, mut old_size) = (0, None);
        match shape {
            Shape::Open(path, source) => {
                flags = thread.open_flags(source)?;
                let path = thread.path(path)?;
                let old = fs::metadata(&path).ok().filter(|_| flags & O_TMPFILE == 0);
                old_size = old.as_ref().map(Metadata::len);
                call.operation = match &old {
                    None if flags & (O_CREAT | O_TMPFILE) != 0 => "create",
                    Some(old) if flags & O_TRUNC != 0 && old.len() > 0 => "truncate",
                    _ => return None,
                };
                // A symbolic link may lead into the folder from elsewhere.
                call.path = within_folder(&fs::canonicalize(&path).unwrap_or(path))?;
            }
            Shape::Write(descriptor, _) => {
                let metadata = self.describe(thread.descriptor(descriptor), &mut call)?;
                old_size = Some(metadata.len());
                (call.offset, flags) = thread.position_and_flags(descriptor)?;
                call.operation = "write";
                let own_flags = if name == "pwritev2" { thread.1[5] } else { 0 };
                call.is_synced = flags & O_DSYNC != 0 || own_flags & RWF_DSYNC_OR_SYNC != 0;
                call.is_direct = flags & O_DIRECT != 0;
                if own_flags & RWF_APPEND != 0 {
                    flags |= O_APPEND;
                }
            }
            Shape::OnDescriptor(operation, descriptor) => {
                self.describe(thread.descriptor(descriptor), &mut call)?;
                if operation == "map" && thread.position_and_flags(descriptor)?.1 & O_ACCMODE == 0 {
                    return None;
                }
                call.operation = operation;
            }
            Shape::OnPath(operation, path) => {
                let path = thread.path(path)?;
                call.path = within_folder(&path)?;
                call.inode = inode_of(&path);
                call.operation = operation;
            }
            Shape::OnTwoPaths(operation, from, to) => {
                call.to = Some(within_folder(&thread.path(to)?)?);
                // An unnamed file is linked by its descriptor.
                let from = thread.path(from).and_then(|from| within_folder(&from));
                call.path = from.unwrap_or_else(|| UNNAMED.into());
                call.operation = operation;
            }
            Shape::Msync => {
                let (inode, path) = thread.mapped_file(thread.1[0])?;
                (call.inode, call.path) = (inode, within_folder(&path)?);
                call.operation = "sync";
            }
            Shape::OnAnything(operation) => call.operation = operation,
        }
        if let Shape::Write(_, source) = shape {
            call.offset = match flags & O_APPEND {
                0 => thread.offset(source).unwrap_or(call.offset),
                _ => old_size?,
            };
        }
        let syncs = matches!(call.operation, "sync" | "sync-all") || call.is_synced;
        Some(Entered {
            syscall,
            shape,
            waits: syncs || call.is_direct,
            call,
            old_size,
        })
    }

    /// A call that failed in an ordinary way, such as for a missing file, changed nothing.
    pub fn leave(&self, thread: Pid, entered: Entered, result: i64) -> Option<Call> {
        let mut call = entered.call;
        if result < 0 {
            call.error = -result;
            return STORAGE_ERRORS.contains(&call.error).then_some(call);
        }
        match entered.shape {
            Shape::Open(..) => {
                let thread = Thread(thread, entered.syscall.arguments);
                self.describe(thread.proc(&format!("fd/{result}")), &mut call)?;
            }
            Shape::Write(..) if result == 0 => return None,
            Shape::Write(..) => {
                call.bytes = result as u64;
                call.overwrites = Some(call.offset) < entered.old_size;
            }
            Shape::OnPath("create", _) | Shape::OnTwoPaths(..) => {
                let new_name = call.to.as_ref().unwrap_or(&call.path);
                call.inode = inode_of(&top().join(new_name));
            }
            _ => {}
        }
        if call.operation == "truncate" && !matches!(entered.shape, Shape::Open(..)) {
            call.bytes = entered.syscall.arguments[1];
        }
        Some(call)
    }

    /// Fills in the file that an open descriptor stands for.
    fn describe(&self, handle: PathBuf, call: &mut Call) -> Option<Metadata> {
        let metadata = fs::metadata(&handle).ok()?;
        if metadata.dev() != self.device || !(metadata.is_file() || metadata.is_dir()) {
            return None;
        }
        call.path = within_folder(&fs::read_link(&handle).ok()?).unwrap_or_default();
        call.inode = metadata.ino();
        if call.path.ends_with(format!("#{} (deleted)", call.inode)) {
            call.path = UNNAMED.into();
        }
        call.handle = Some(handle);
        Some(metadata)
    }
}

fn within_folder(path: &Path) -> Option<PathBuf> {
    let relative = path.strip_prefix(top()).ok()?;
    let is_top = relative.as_os_str().is_empty();
    Some(if is_top { ".".into() } else { relative.into() })
}

fn inode_of(path: &Path) -> u64 {
    fs::symlink_metadata(path).map_or(0, |metadata| metadata.ino())
}

/// A stopped thread, and the arguments of its call.
struct Thread(Pid, [u64; 6]);

impl Thread {
    fn proc(&self, name: &str) -> PathBuf {
        format!("/proc/{}/{name}", self.0).into()
    }

    fn descriptor(&self, argument: usize) -> PathBuf {
        self.proc(&format!("fd/{}", self.1[argument] as i32))
    }

    fn position_and_flags(&self, argument: usize) -> Option<(u64, u64)> {
        let path = self.proc(&format!("fdinfo/{}", self.1[argument] as i32));
        let mut buffer = [0; 64];
        let len = File::open(path).ok()?.read_at(&mut buffer, 0).ok()?;
        // The file begins "pos: DECIMAL flags: OCTAL".
        let mut words = str::from_utf8(&buffer[..len]).ok()?.split_whitespace();
        let position = words.nth(1)?.parse().ok()?;
        Some((position, u64::from_str_radix(words.nth(1)?, 8).ok()?))
    }

    /// Reads as much as is mapped at the address in an argument.
    fn read_memory(&self, argument: usize, buffer: &mut [u8]) -> Option<usize> {
        let memory = File::open(self.proc("mem")).ok()?;
        memory.read_at(buffer, self.1[argument]).ok()
    }

    fn read_word(&self, argument: usize) -> Option<u64> {
        let mut word = [0; 8];
        self.read_memory(argument, &mut word)?;
        Some(u64::from_ne_bytes(word))
    }

    fn open_flags(&self, source: OpenFlags) -> Option<u64> {
        match source {
            OpenFlags::Argument(argument) => Some(self.1[argument]),
            OpenFlags::Pointer(argument) => self.read_word(argument),
            OpenFlags::Implied => Some(O_CREAT | O_TRUNC),
        }
    }

    /// `None` if the write goes to the file's position.
    fn offset(&self, source: Offset) -> Option<u64> {
        match source {
            Offset::Position => None,
            Offset::Argument(argument) => Some(self.1[argument]).filter(|&at| at != u64::MAX),
            Offset::Pointer(argument) => self.read_word(argument),
        }
    }

    /// An absolute path, in which only the last name can be a symbolic link.
    fn path(&self, PathAt(folder, argument): PathAt) -> Option<PathBuf> {
        let mut buffer = [0; PATH_MAX];
        let len = self.read_memory(argument, &mut buffer)?;
        let given = buffer[..len].split(|&byte| byte == 0).next()?;
        let given = Path::new(OsStr::from_bytes(given));
        let start = match folder {
            _ if given.is_absolute() => self.proc("root"),
            Some(folder) if self.1[folder] as i32 != AT_FDCWD => self.descriptor(folder),
            _ => self.proc("cwd"),
        };
        let start = fs::read_link(start).ok()?;
        let whole = start.join(given.strip_prefix("/").unwrap_or(given));
        match (whole.parent(), whole.file_name()) {
            (Some(parent), Some(name)) if parent == start => Some(start.join(name)),
            (Some(parent), Some(name)) => Some(fs::canonicalize(parent).ok()?.join(name)),
            _ => fs::canonicalize(whole).ok(),
        }
    }

    /// The inode number and the path of the file that is mapped at `address`.
    fn mapped_file(&self, address: u64) -> Option<(u64, PathBuf)> {
        let maps = fs::read(self.proc("maps")).ok()?;
        maps.split(|&byte| byte == b'\n').find_map(|line| {
            // A line is "START-END RIGHTS OFFSET DEVICE INODE PATH".
            let (fields, path) = line.split_at(line.iter().position(|&byte| byte == b'/')?);
            let mut fields = str::from_utf8(fields).ok()?.split([' ', '-']);
            let mut bound = || u64::from_str_radix(fields.next()?, 16).ok();
            if !(bound()?..bound()?).contains(&address) {
                return None;
            }
            let inode = fields.rfind(|field| !field.is_empty())?.parse().ok()?;
            Some((inode, OsStr::from_bytes(path).into()))
        })
    }
}
