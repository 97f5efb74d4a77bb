//! Turns a stopped thread's system call into what it does to the folder under test.
//!
//! Everything is read from /proc. A call that concerns another filesystem, or whose arguments
//! cannot be read, gives `None`.

use std::fs::{self, Metadata};
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use super::paths::{Namer, Place};
use super::syscalls::{self, O_CREAT, O_TMPFILE, O_TRUNC, Offset, OpenFlags, PathAt, Shape};
use super::thread::Thread;
use crate::protocol::changes::PAGE;
use crate::protocol::stack::Stack;
use crate::protocol::trace::{Call, CallKind, STORE, UNNAMED};
use crate::sys::{Pid, Syscall};

const O_ACCMODE: u64 = 3;
const O_APPEND: u64 = 0o2000;
const O_DSYNC: u64 = 0o10_000;
const O_DIRECT: u64 = 0o40_000;
const RWF_DSYNC_OR_SYNC: u64 = 2 | 4;
const RWF_APPEND: u64 = 16;
const RENAME_EXCHANGE: u64 = 2;
const RESOLVE_IN_ROOT: u64 = 0x10;
const RENAMEAT2: u32 = 316;
const PROT_WRITE: u64 = 2;
/// The errors that come from the disk or the filesystem: EIO, ENOSPC, EROFS, EBADMSG, EUCLEAN.
const STORAGE_ERRORS: [i64; 5] = [5, 28, 30, 74, 117];

/// A call, with what only the guest needs to know of it.
pub struct Decoded {
    pub call: Call,
    pub stack: Stack,
    /// It changes nothing but a file's times, and the host is not told of it.
    pub is_silent: bool,
    /// It is a write that goes past the page cache.
    pub is_direct: bool,
    /// It is a write to the workload's standard output, and concerns no file.
    pub is_output: bool,
    /// It maps a file for writing.
    pub is_writable: bool,
    /// Whether `call.inode` is a regular file, and its size.
    pub is_on_file: bool,
    pub size: u64,
    /// The inode whose last name it takes away.
    pub doomed: Option<u64>,
    /// Opens the file again, for as long as the thread is stopped.
    pub link: Option<PathBuf>,
    thread: Thread,
    shape: Shape,
    /// The name that it makes.
    new_name: Option<Place>,
}

impl Decoded {
    fn new(name: &str, shape: Shape, thread: Thread) -> Self {
        Self {
            call: Call {
                name: name.into(),
                count: 1,
                ..Call::default()
            },
            stack: Stack::default(),
            is_silent: matches!(shape, Shape::Times(_)),
            is_direct: false,
            is_output: false,
            is_writable: false,
            is_on_file: false,
            size: 0,
            doomed: None,
            link: None,
            thread,
            shape,
            new_name: None,
        }
    }

    /// Decodes a call that is about to begin.
    pub fn enter(namer: &mut Namer, id: Pid, syscall: Syscall) -> Option<Self> {
        let (name, shape) = syscalls::look_up(&syscall)?;
        let thread = Thread(id, syscall.arguments);
        let mut decoded = Self::new(name, shape, thread);
        decoded.call.operation = match shape {
            Shape::Open(path, flags) => decoded.open(namer, path, flags)?,
            Shape::Write(descriptor, offset) => decoded.write(namer, descriptor, offset)?,
            Shape::OnDescriptor(operation, descriptor) => {
                decoded.describe(namer, thread.descriptor(descriptor))?;
                decoded.is_writable = operation == CallKind::Map && thread.1[2] & PROT_WRITE != 0;
                let may_write = || Some(thread.position_and_flags(descriptor)?.1 & O_ACCMODE != 0);
                (operation != CallKind::Map || may_write()?).then_some(operation)?
            }
            Shape::OnPath(operation, path) => decoded.on_path(namer, operation, path)?,
            Shape::Times(path) => decoded.on_path(namer, CallKind::Attributes, path)?,
            Shape::OnTwoPaths(operation, from, to) => {
                let (new_path, to) = thread.named_place(namer, to, false)?;
                // An unnamed file is linked by its descriptor, or by the link to that in /proc.
                let mut find = |follows| thread.named_place(namer, from, follows);
                let from = find(false).or_else(|| find(true));
                decoded.call.path = from.map_or_else(|| UNNAMED.into(), |(path, _)| path);
                let swaps = syscall.number == RENAMEAT2 && thread.1[4] & RENAME_EXCHANGE != 0;
                if operation == CallKind::Rename && !swaps {
                    decoded.doomed = to.metadata().and_then(|file| if_only_name(&file));
                }
                (decoded.call.to, decoded.new_name) = (Some(new_path), Some(to));
                operation
            }
            Shape::Subvolume(operation, name_offset) => {
                decoded.thread.1[2] = thread.1[2].wrapping_add(name_offset);
                decoded.on_path(namer, operation, PathAt(Some(0), 2))?
            }
            Shape::Msync => {
                let (link, offset) = thread.mapped_at(thread.1[0])?;
                decoded.describe(namer, link)?;
                let bytes = thread.1[1].checked_next_multiple_of(PAGE);
                (decoded.call.offset, decoded.call.bytes) = (offset, bytes.filter(|&n| n > 0)?);
                CallKind::Sync
            }
            Shape::OnAnything(operation) => operation,
        };
        Some(decoded)
    }

    /// A store to the page at `address` that is about to begin.
    pub fn store(namer: &mut Namer, id: Pid, address: u64) -> Option<Self> {
        let (link, offset) = Thread(id, [0; 6]).mapped_at(address - address % PAGE)?;
        Self::stores(namer, id, link, offset..offset + PAGE)
    }

    /// Stores to a range of the file that `link` leads to.
    pub fn stores(namer: &mut Namer, id: Pid, link: PathBuf, range: Range<u64>) -> Option<Self> {
        let mut decoded = Self::new(
            STORE,
            Shape::OnAnything(CallKind::Write),
            Thread(id, [0; 6]),
        );
        decoded.describe(namer, link)?;
        let call = &mut decoded.call;
        (call.operation, call.overwrites) = (CallKind::Write, true);
        (call.offset, call.bytes) = (range.start, range.end - range.start);
        Some(decoded)
    }

    /// Whether nothing has the name yet that it is about to make.
    pub fn is_free_name(&self) -> bool {
        self.new_name.as_ref().and_then(Place::metadata).is_none()
    }

    /// Whether it may wait for another thread, which must then be let go on.
    pub fn may_wait(&self) -> bool {
        self.is_output || self.call.operation == CallKind::Opaque || self.call.name == "splice"
    }

    /// Fills in the result. Returns whether the call is worth telling: one that failed in an
    /// ordinary way, such as for a missing file, changed nothing.
    pub fn leave(&mut self, namer: &mut Namer, result: i64) -> bool {
        if result < 0 {
            self.call.error = -result as i32;
            return STORAGE_ERRORS.contains(&-result);
        }
        match self.shape {
            Shape::Open(..) => {
                let link = self.thread.proc(&format!("fd/{result}"));
                return self.describe(namer, link).is_some() && !self.is_silent;
            }
            Shape::Write(..) if result == 0 => return false,
            Shape::Write(..) => self.call.bytes = result as u64,
            _ if self.call.operation == CallKind::Truncate => self.call.bytes = self.thread.1[1],
            _ => {}
        }
        if let Some(file) = self.new_name.take().and_then(|place| place.metadata()) {
            self.set_file(&file);
        }
        !self.is_silent
    }

    fn open(&mut self, namer: &mut Namer, path: PathAt, source: OpenFlags) -> Option<CallKind> {
        let thread = self.thread;
        let (flags, resolve) = match source {
            OpenFlags::Argument(argument) => (thread.1[argument], 0),
            OpenFlags::Pointer(argument) => {
                let [flags, _mode, resolve] = thread.read_words(argument)?;
                (flags, resolve)
            }
            OpenFlags::Implied => (O_CREAT | O_TRUNC, 0),
        };
        let root = match resolve & RESOLVE_IN_ROOT {
            0 => thread.proc("root"),
            _ => thread.start(path),
        };
        let place = thread.place(&root, path, true)?;
        self.call.path = namer.name_of_place(&place)?;
        let Some(old) = place.metadata().filter(|_| flags & O_TMPFILE == 0) else {
            return (flags & (O_CREAT | O_TMPFILE) != 0).then_some(CallKind::Create);
        };
        self.set_file(&old);
        self.is_silent = old.len() == 0;
        (flags & O_TRUNC != 0 && old.is_file()).then_some(CallKind::Truncate)
    }

    fn write(&mut self, namer: &mut Namer, descriptor: usize, offset: Offset) -> Option<CallKind> {
        let thread = self.thread;
        let link = thread.descriptor(descriptor);
        let file = fs::metadata(&link).ok()?;
        self.is_output = namer.output == Some((file.dev(), file.ino()));
        if self.is_output {
            return Some(CallKind::Write);
        }
        self.describe_as(namer, link, &file)?;
        let size = self.size;
        let (position, flags) = thread.position_and_flags(descriptor)?;
        let own_flags = match self.call.name.as_str() {
            "pwritev2" => thread.1[5],
            _ => 0,
        };
        let offset = match offset {
            _ if flags & O_APPEND != 0 || own_flags & RWF_APPEND != 0 => Some(size),
            Offset::Position => None,
            Offset::Argument(argument) => Some(thread.1[argument]).filter(|&at| at != u64::MAX),
            Offset::Pointer(argument) => thread.read_words(argument).map(|[offset]| offset),
        };
        self.call.offset = offset.unwrap_or(position);
        self.call.overwrites = self.call.offset < size;
        self.call.is_synced = flags & O_DSYNC != 0 || own_flags & RWF_DSYNC_OR_SYNC != 0;
        self.is_direct = flags & O_DIRECT != 0;
        Some(CallKind::Write)
    }

    fn on_path(&mut self, namer: &mut Namer, kind: CallKind, path: PathAt) -> Option<CallKind> {
        let mut find = |follows| self.thread.named_place(namer, path, follows);
        let place;
        (self.call.path, place) = match kind {
            CallKind::Truncate => find(true)?,
            CallKind::Attributes => find(false).or_else(|| find(true))?,
            _ => find(false)?,
        };
        if kind == CallKind::Create {
            self.new_name = Some(place);
            return Some(kind);
        }
        let file = place.metadata()?;
        self.set_file(&file);
        self.doomed = if_only_name(&file).filter(|_| kind == CallKind::Remove);
        Some(kind)
    }

    /// Fills in the file that a link in /proc leads to.
    fn describe(&mut self, namer: &mut Namer, link: PathBuf) -> Option<()> {
        let file = fs::metadata(&link).ok()?;
        self.describe_as(namer, link, &file)
    }

    fn describe_as(&mut self, namer: &mut Namer, link: PathBuf, file: &Metadata) -> Option<()> {
        (file.is_file() || file.is_dir()).then_some(())?;
        self.call.path = namer.name_of_file(&link, file)?;
        self.set_file(file);
        self.link = Some(link);
        Some(())
    }

    fn set_file(&mut self, file: &Metadata) {
        (self.call.inode, self.is_on_file, self.size) = (file.ino(), file.is_file(), file.len());
    }
}

fn if_only_name(file: &Metadata) -> Option<u64> {
    (file.is_file() && file.nlink() == 1).then(|| file.ino())
}
