//! The system calls that can change a filesystem or make it durable, and where each keeps its
//! arguments. A seccomp filter made from this table stops the workload at these calls only.

use crate::protocol::trace::CallKind;
use crate::sys::{Instruction, Syscall};

pub const FSYNC: u32 = 74;
pub const O_CREAT: u64 = 0o100;
pub const O_TRUNC: u64 = 0o1000;
/// The bit of `O_TMPFILE` that is not `O_DIRECTORY`.
pub const O_TMPFILE: u64 = 0o20_000_000;
const OPEN_CHANGES: u32 = (O_CREAT | O_TRUNC | O_TMPFILE) as u32;
const MAP_SHARED: u32 = 1;
const MS_SYNC: u32 = 4;
const FICLONE: u32 = 0x4004_9409;
const FICLONERANGE: u32 = 0x4020_940d;

/// The positions of the arguments that name a file: a folder's descriptor, if any, and a path.
#[derive(Clone, Copy)]
pub struct PathAt(pub Option<usize>, pub usize);

/// Where a write takes its offset from.
#[derive(Clone, Copy)]
pub enum Offset {
    Position,
    Argument(usize),
    /// The argument points to the offset, or is null for the file's position.
    Pointer(usize),
}

#[derive(Clone, Copy)]
pub enum OpenFlags {
    Argument(usize),
    /// The argument points to a `struct open_how`.
    Pointer(usize),
    /// `creat` always creates and truncates.
    Implied,
}

/// The first field of a shape that acts on one file is the operation that the host is told of.
#[derive(Clone, Copy)]
pub enum Shape {
    Open(PathAt, OpenFlags),
    Write(usize, Offset),
    OnDescriptor(CallKind, usize),
    OnPath(CallKind, PathAt),
    OnTwoPaths(CallKind, PathAt, PathAt),
    /// Makes or removes a subvolume, whose name lies at this offset of the `ioctl`'s argument.
    Subvolume(CallKind, u64),
    Msync,
    /// Sets a file's times, which no check is expected to look at. The host is not told.
    Times(PathAt),
    /// The arguments do not say which files it concerns.
    OnAnything(CallKind),
}

/// Which uses of a call are of interest.
#[derive(Clone, Copy)]
enum Only {
    Always,
    AnyBit(usize, u32),
    Equal(usize, u32),
}

use CallKind::*;
use Only::{Always, AnyBit, Equal};
use Shape::{Msync, OnAnything, OnDescriptor, OnPath, OnTwoPaths, Open, Subvolume, Times, Write};

const FIRST: PathAt = PathAt(None, 0);
const SECOND: PathAt = PathAt(None, 1);
const FIRST_AT: PathAt = PathAt(Some(0), 1);
const SECOND_AT: PathAt = PathAt(Some(2), 3);

#[rustfmt::skip]
const TABLE: &[(u32, &str, Shape, Only)] = &[
    (1, "write", Write(0, Offset::Position), Always),
    (20, "writev", Write(0, Offset::Position), Always),
    (18, "pwrite", Write(0, Offset::Argument(3)), Always),
    (296, "pwritev", Write(0, Offset::Argument(3)), Always),
    (328, "pwritev2", Write(0, Offset::Argument(3)), Always),
    (40, "sendfile", Write(0, Offset::Position), Always),
    (275, "splice", Write(2, Offset::Pointer(3)), Always),
    (326, "copy_file_range", Write(2, Offset::Pointer(3)), Always),
    (2, "open", Open(FIRST, OpenFlags::Argument(1)), AnyBit(1, OPEN_CHANGES)),
    (257, "open", Open(FIRST_AT, OpenFlags::Argument(2)), AnyBit(2, OPEN_CHANGES)),
    (437, "open", Open(FIRST_AT, OpenFlags::Pointer(2)), Always),
    (85, "creat", Open(FIRST, OpenFlags::Implied), Always),
    (FSYNC, "fsync", OnDescriptor(Sync, 0), Always),
    (75, "fdatasync", OnDescriptor(Sync, 0), Always),
    (26, "msync", Msync, AnyBit(2, MS_SYNC)),
    (162, "sync", OnAnything(SyncAll), Always),
    (306, "syncfs", OnDescriptor(SyncAll, 0), Always),
    (277, "sync_file_range", OnDescriptor(WriteBack, 0), Always),
    (9, "mmap", OnDescriptor(Map, 4), AnyBit(3, MAP_SHARED)),
    (76, "truncate", OnPath(Truncate, FIRST), Always),
    (77, "ftruncate", OnDescriptor(Truncate, 0), Always),
    (285, "fallocate", OnDescriptor(Allocate, 0), Always),
    (16, "ioctl(FICLONE)", OnDescriptor(Allocate, 0), Equal(1, FICLONE)),
    (16, "ioctl(FICLONE)", OnDescriptor(Allocate, 0), Equal(1, FICLONERANGE)),
    (16, "mkdir", Subvolume(Create, 8), Equal(1, 0x5000_940e)),
    (16, "mkdir", Subvolume(Create, 56), Equal(1, 0x5000_9418)),
    (16, "snapshot", Subvolume(Create, 8), Equal(1, 0x5000_9401)),
    (16, "snapshot", Subvolume(Create, 56), Equal(1, 0x5000_9417)),
    (16, "rmdir", Subvolume(Remove, 8), Equal(1, 0x5000_940f)),
    (16, "rmdir", Subvolume(Remove, 56), Equal(1, 0x5000_943f)),
    (82, "rename", OnTwoPaths(Rename, FIRST, SECOND), Always),
    (264, "rename", OnTwoPaths(Rename, FIRST_AT, SECOND_AT), Always),
    (316, "rename", OnTwoPaths(Rename, FIRST_AT, SECOND_AT), Always),
    (86, "link", OnTwoPaths(Link, FIRST, SECOND), Always),
    (265, "link", OnTwoPaths(Link, FIRST_AT, SECOND_AT), Always),
    (87, "unlink", OnPath(Remove, FIRST), Always),
    (263, "unlink", OnPath(Remove, FIRST_AT), Always),
    (84, "rmdir", OnPath(Remove, FIRST), Always),
    (83, "mkdir", OnPath(Create, FIRST), Always),
    (258, "mkdir", OnPath(Create, FIRST_AT), Always),
    (88, "symlink", OnPath(Create, SECOND), Always),
    (266, "symlink", OnPath(Create, PathAt(Some(1), 2)), Always),
    (133, "mknod", OnPath(Create, FIRST), Always),
    (259, "mknod", OnPath(Create, FIRST_AT), Always),
    (90, "chmod", OnPath(Attributes, FIRST), Always),
    (268, "chmod", OnPath(Attributes, FIRST_AT), Always),
    (452, "chmod", OnPath(Attributes, FIRST_AT), Always),
    (91, "fchmod", OnDescriptor(Attributes, 0), Always),
    (92, "chown", OnPath(Attributes, FIRST), Always),
    (94, "chown", OnPath(Attributes, FIRST), Always),
    (260, "chown", OnPath(Attributes, FIRST_AT), Always),
    (93, "fchown", OnDescriptor(Attributes, 0), Always),
    (188, "setxattr", OnPath(Attributes, FIRST), Always),
    (189, "setxattr", OnPath(Attributes, FIRST), Always),
    (190, "fsetxattr", OnDescriptor(Attributes, 0), Always),
    (197, "removexattr", OnPath(Attributes, FIRST), Always),
    (198, "removexattr", OnPath(Attributes, FIRST), Always),
    (199, "fremovexattr", OnDescriptor(Attributes, 0), Always),
    (280, "utimensat", Times(FIRST_AT), Always),
    (209, "io_submit", OnAnything(Opaque), Always),
    (425, "io_uring_setup", OnAnything(Opaque), Always),
    (426, "io_uring_enter", OnAnything(Opaque), Always),
    (427, "io_uring_register", OnAnything(Opaque), Always),
];

/// The name and the shape of a call.
pub fn look_up(syscall: &Syscall) -> Option<(&'static str, Shape)> {
    let fits = |only: Only| match only {
        Equal(index, value) => syscall.arguments[index] as u32 == value,
        Always | AnyBit(..) => true,
    };
    let mut rows = TABLE.iter();
    let &(_, name, shape, _) = rows.find(|row| row.0 == syscall.number && fits(row.3))?;
    Some((name, shape))
}

/// A filter that hands the table's calls to the tracer and allows all others.
pub fn filter() -> Vec<Instruction> {
    const LOAD: u16 = 0x20;
    const IF_EQUAL: u16 = 0x15;
    const IF_ANY_BIT: u16 = 0x45;
    const RETURN: u16 = 0x06;
    const TRACE: u32 = 0x7ff0_0000;
    const ALLOW: u32 = 0x7fff_0000;
    const X86_64: u32 = 0xc000_003e;
    let instruction = |code, operand, skip_if_true, skip_if_false| Instruction {
        code,
        skip_if_true,
        skip_if_false,
        operand,
    };
    // These are offsets in `struct seccomp_data`.
    let load_number = || instruction(LOAD, 0, 0, 0);
    let load_argument = |index: usize| instruction(LOAD, 16 + 8 * index as u32, 0, 0);
    let load_architecture = instruction(LOAD, 4, 0, 0);

    let mut program = vec![
        load_architecture,
        instruction(IF_EQUAL, X86_64, 1, 0),
        instruction(RETURN, ALLOW, 0, 0),
    ];
    for &(number, _, _, only) in TABLE {
        let condition = match only {
            Always => vec![],
            AnyBit(index, bits) => vec![load_argument(index), instruction(IF_ANY_BIT, bits, 0, 1)],
            Equal(index, value) => vec![load_argument(index), instruction(IF_EQUAL, value, 0, 1)],
        };
        program.push(load_number());
        program.push(instruction(IF_EQUAL, number, 0, condition.len() as u8 + 1));
        program.extend(condition);
        program.push(instruction(RETURN, TRACE, 0, 0));
    }
    program.push(instruction(RETURN, ALLOW, 0, 0));
    program
}
