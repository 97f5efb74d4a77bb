//! QEMU's image locks, so that QEMU and radixblk keep out of each other's files.
//!
//! For each permission, a holder puts a read lock on one byte of the file if it uses that
//! permission, and on another if it denies it to others. It then looks whether anybody else has
//! locked the opposite bytes. The locks belong to the open file, and last until that is closed.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;

use libc::{F_OFD_GETLK, F_OFD_SETLK, F_RDLCK, F_UNLCK, F_WRLCK, c_int};

use crate::util::release::retry_briefly;

/// The byte of a lock is the sum of one of these and a permission.
const USES: i64 = 100;
const DENIES: i64 = 200;

const READ: i64 = 0;
const WRITE: i64 = 1;
const RESIZE: i64 = 3;

const ALL_BYTES: Range<i64> = USES..DENIES + RESIZE + 1;

/// Takes the locks that QEMU holds on a backing file. Returns false if a writer has the file.
pub(super) fn share_for_reading(file: &File) -> io::Result<bool> {
    retry_briefly(|| try_to_share(file))
}

fn try_to_share(file: &File) -> io::Result<bool> {
    let ours = [USES + READ, DENIES + WRITE, DENIES + RESIZE];
    let opposite = [DENIES + READ, USES + WRITE, USES + RESIZE];
    for byte in ours {
        if !take(file, F_RDLCK, byte..byte + 1)? {
            return Ok(false);
        }
    }
    for byte in opposite {
        if is_held(file, byte..byte + 1)? {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Keeps every QEMU out of `file`, which is open for writing. Returns false if one has it open.
pub(super) fn take_for_writing(file: &File) -> io::Result<bool> {
    retry_briefly(|| take(file, F_WRLCK, ALL_BYTES))
}

/// Whether a QEMU, or a server with this base, has the file open.
pub(super) fn is_in_use(file: &File) -> io::Result<bool> {
    is_held(file, ALL_BYTES)
}

fn take(file: &File, kind: c_int, bytes: Range<i64>) -> io::Result<bool> {
    match control(file, F_OFD_SETLK, kind, bytes) {
        Err(error) if matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::EACCES)) => {
            Ok(false)
        }
        Err(error) if !has_no_locks(&error) => Err(error),
        _ => Ok(true),
    }
}

fn is_held(file: &File, bytes: Range<i64>) -> io::Result<bool> {
    match control(file, F_OFD_GETLK, F_WRLCK, bytes) {
        Err(error) if has_no_locks(&error) => Ok(false),
        result => Ok(result? != F_UNLCK),
    }
}

/// On a filesystem without locks, nobody else holds one either.
fn has_no_locks(error: &io::Error) -> bool {
    use libc::{EINVAL, ENOLCK, ENOSYS, EOPNOTSUPP};
    matches!(
        error.raw_os_error(),
        Some(EINVAL | ENOLCK | ENOSYS | EOPNOTSUPP)
    )
}

/// Runs one locking command, and returns the kind of lock that the kernel answers with.
fn control(file: &File, command: c_int, kind: c_int, bytes: Range<i64>) -> io::Result<c_int> {
    let mut lock = libc::flock {
        l_type: kind as _,
        l_whence: libc::SEEK_SET as _,
        l_start: bytes.start,
        l_len: bytes.end - bytes.start,
        l_pid: 0,
    };
    // SAFETY: the descriptor is open, and both commands take a pointer to one `flock`.
    if unsafe { libc::fcntl(file.as_raw_fd(), command, &raw mut lock) } < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(lock.l_type.into())
}
