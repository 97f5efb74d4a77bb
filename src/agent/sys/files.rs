//! System calls on files: their attributes, their holes, and their way to the disk.

use std::ffi::{CString, c_long};
use std::fs::File;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::{c_path, call, check, control, syscall};

const LSEEK: c_long = 8;
const STATFS: c_long = 137;
const SYNC: c_long = 162;
const LSETXATTR: c_long = 189;
const LGETXATTR: c_long = 192;
const LLISTXATTR: c_long = 195;
const LREMOVEXATTR: c_long = 198;
const SYNC_FILE_RANGE: c_long = 277;
const SYNCFS: c_long = 306;

pub fn sync_all() {
    let _ = call(SYNC, []);
}

pub fn sync_filesystem(file: &File) -> io::Result<()> {
    call(SYNCFS, [file.as_raw_fd().into()]).map(drop)
}

/// Starts to write a range of a file to the disk. This neither commits the journal nor flushes
/// the disk's cache, just as when the kernel writes dirty pages by itself. An empty range
/// reaches to the end of the file.
pub fn write_back(file: &File, range: Range<u64>, wait: bool) -> io::Result<()> {
    const WRITE: c_long = 2;
    const WAIT_WRITE_WAIT: c_long = 7;
    let flags = if wait { WAIT_WRITE_WAIT } else { WRITE };
    let (offset, len) = (range.start as c_long, (range.end - range.start) as c_long);
    call(
        SYNC_FILE_RANGE,
        [file.as_raw_fd().into(), offset, len, flags],
    )
    .map(drop)
}

/// Commits btrfs's running transaction, without writing any file's dirty pages.
pub fn commit_btrfs(file: &File) -> io::Result<()> {
    const START_SYNC: c_long = 0x8008_9418;
    const WAIT_SYNC: c_long = 0x4008_9416;
    let mut transaction = 0_u64;
    control(file, START_SYNC, &mut transaction)?;
    control(file, WAIT_SYNC, &mut transaction)
}

/// Commits ext4's journal and empties it.
pub fn checkpoint_ext4(file: &File) -> io::Result<()> {
    const CHECKPOINT: c_long = 0x4004_662b;
    control(file, CHECKPOINT, &mut 0_u32)
}

pub fn make_subvolume(path: &Path) -> io::Result<()> {
    const SUBVOLUME_CREATE: c_long = 0x5000_940e;
    let (folder, name) = path
        .parent()
        .zip(path.file_name())
        .ok_or(ErrorKind::InvalidInput)?;
    // A `btrfs_ioctl_vol_args`: a descriptor that is not used, and then the name.
    let mut arguments = [0_u8; 4096];
    let room = arguments[8..4095].get_mut(..name.len());
    room.ok_or(ErrorKind::InvalidFilename)?
        .copy_from_slice(name.as_bytes());
    control(&File::open(folder)?, SUBVOLUME_CREATE, &mut arguments)
}

/// The first range at or after `offset` that is not a hole.
pub fn next_data(file: &File, offset: u64) -> io::Result<Option<Range<u64>>> {
    const SEEK_DATA: c_long = 3;
    const SEEK_HOLE: c_long = 4;
    const ENXIO: i32 = 6;
    let file = file.as_raw_fd().into();
    let start = match call(LSEEK, [file, offset as c_long, SEEK_DATA]) {
        Err(error) if error.raw_os_error() == Some(ENXIO) => return Ok(None),
        result => result?,
    };
    let end = call(LSEEK, [file, start, SEEK_HOLE])?;
    Ok(Some(start as u64..end as u64))
}

/// The magic number of the filesystem that `path` leads to.
pub fn filesystem_magic(path: &Path) -> io::Result<u64> {
    let (path, mut facts) = (c_path(path)?, [0_u64; 15]);
    // SAFETY: the string outlives the call, and a `struct statfs` is 15 words.
    check(unsafe { syscall(STATFS, path.as_ptr(), facts.as_mut_ptr()) })?;
    Ok(facts[0])
}

/// The names and values of a file's extended attributes, in order.
pub fn extended_attributes(path: &Path) -> io::Result<Vec<(Vec<u8>, Vec<u8>)>> {
    let path = c_path(path)?;
    // SAFETY: the path ends in a NUL, and the kernel stores at most `size` bytes.
    let names = fetch(|buffer, size| unsafe { syscall(LLISTXATTR, path.as_ptr(), buffer, size) })?;
    let mut attributes = Vec::new();
    for name in names.split(|&byte| byte == 0) {
        if !name.is_empty() {
            let key = CString::new(name)?;
            // SAFETY: as above.
            let get = |buffer: *mut u8, size: usize| unsafe {
                syscall(LGETXATTR, path.as_ptr(), key.as_ptr(), buffer, size)
            };
            attributes.push((name.to_vec(), fetch(get)?));
        }
    }
    attributes.sort();
    Ok(attributes)
}

/// Leaves a file with these extended attributes and no others.
pub fn set_extended_attributes(path: &Path, wanted: &[(Vec<u8>, Vec<u8>)]) -> io::Result<()> {
    let (old, path) = (extended_attributes(path)?, c_path(path)?);
    for (name, _) in old.iter().filter(|&one| !wanted.contains(one)) {
        let name = CString::new(name.clone())?;
        // SAFETY: the strings outlive the call, which only reads them.
        check(unsafe { syscall(LREMOVEXATTR, path.as_ptr(), name.as_ptr()) })?;
    }
    for (name, value) in wanted.iter().filter(|&one| !old.contains(one)) {
        let (name, bytes, length) = (CString::new(name.clone())?, value.as_ptr(), value.len());
        // SAFETY: as above, and the call reads as many bytes as the value has.
        check(unsafe {
            syscall(
                LSETXATTR,
                path.as_ptr(),
                name.as_ptr(),
                bytes,
                length,
                0_i64,
            )
        })?;
    }
    Ok(())
}

/// Makes a call that tells its size when it is given no buffer.
fn fetch(call: impl Fn(*mut u8, usize) -> c_long) -> io::Result<Vec<u8>> {
    let size = match check(call(std::ptr::null_mut(), 0)) {
        Err(error) if error.kind() == ErrorKind::Unsupported => 0,
        result => result?,
    };
    let mut bytes = vec![0; size as usize];
    if size > 0 {
        let len = check(call(bytes.as_mut_ptr(), bytes.len()))?;
        bytes.truncate(len as usize);
    }
    Ok(bytes)
}
