//! The read-only file under an image.
//!
//! imago's own file type reads zeros past the end, which would turn a download that was cut
//! short into a disk with silently missing data. This one reports it.

use std::fmt;
use std::fs::File;
use std::io::{self, Seek};
use std::ops::Range;
use std::os::unix::fs::{FileExt, FileTypeExt, OpenOptionsExt};
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};

use imago::io_buffers::{IoVector, IoVectorMut};
use imago::storage::drivers::CommonStorageHelper;
use rustix::fs::{SeekFrom, seek};
use rustix::io::Errno;

use super::Problem;

/// qcow2 gives the length of a compressed cluster in whole sectors. So a read may end up to a
/// sector past the file, and may share a sector with a neighbour at each end.
const SECTOR_SIZE: u64 = 512;

#[derive(Debug)]
pub(super) struct ImageFile {
    file: File,
    len: u64,
    /// A sound image stores each cluster once. One that points at the same cluster over and
    /// over could keep us reading for days, so reads are charged against the file's length.
    bytes_charged: AtomicU64,
    helper: CommonStorageHelper,
}

impl ImageFile {
    pub(super) fn open(path: &Path) -> Result<Self, Problem> {
        // Without O_NONBLOCK, opening a FIFO would hang before we could refuse it.
        let mut file = File::options()
            .read(true)
            .custom_flags(libc::O_NONBLOCK)
            .open(path)?;
        let kind = file.metadata()?.file_type();
        if !kind.is_file() && !kind.is_block_device() {
            return Err(Problem::NotAFile);
        }
        Ok(Self {
            len: file.seek(io::SeekFrom::End(0))?,
            file,
            bytes_charged: AtomicU64::new(0),
            helper: CommonStorageHelper::default(),
        })
    }

    pub(super) fn len(&self) -> u64 {
        self.len
    }

    /// Up to `most` bytes from `offset`: fewer if the file ends first.
    pub(super) fn peek(&self, offset: u64, most: u64) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; self.len.saturating_sub(offset).min(most) as usize];
        self.file.read_exact_at(&mut bytes, offset)?;
        Ok(bytes)
    }

    /// How many of the `len` bytes at `offset` are a hole before the first data.
    pub(super) fn leading_hole(&self, offset: u64, len: u64) -> io::Result<u64> {
        self.check_present(offset, len)?;
        let data = next_data(&self.file, offset)?;
        Ok(data.map_or(len, |data| len.min(data.start - offset)))
    }

    fn check_present(&self, offset: u64, len: u64) -> io::Result<()> {
        let end = offset.saturating_add(len);
        if end >= self.len + SECTOR_SIZE {
            return Err(io::Error::other(format!(
                "it is cut short or damaged: it needs {end} bytes and has {}",
                self.len
            )));
        }
        Ok(())
    }

    fn charge(&self, len: u64) -> io::Result<()> {
        let cost = len.saturating_sub(2 * SECTOR_SIZE).max(1);
        if self.bytes_charged.fetch_add(cost, Ordering::Relaxed) > self.len.saturating_mul(4) {
            return Err(io::Error::other(
                "it is damaged: its tables use the same clusters many times",
            ));
        }
        Ok(())
    }

    fn read_checked(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let len = buffer.len() as u64;
        self.check_present(offset, len)?;
        self.charge(len)?;
        let present = self.len.saturating_sub(offset).min(len);
        let (present, past_end) = buffer.split_at_mut(present as usize);
        past_end.fill(0);
        self.file.read_exact_at(present, offset)
    }
}

/// The first range at or after `offset` that is not a hole.
pub fn next_data(file: &File, offset: u64) -> io::Result<Option<Range<u64>>> {
    match seek(file, SeekFrom::Data(offset)) {
        Ok(start) => Ok(Some(start..seek(file, SeekFrom::Hole(start))?)),
        Err(Errno::NXIO) => Ok(None),
        // Block devices do not know their holes.
        Err(Errno::INVAL) => Ok(Some(offset..u64::MAX)),
        Err(error) => Err(error.into()),
    }
}

// The trait marks three methods `unsafe` because callers must keep to the alignment and must
// not race with writers. This file needs no alignment and is never written.
impl imago::Storage for ImageFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.len)
    }

    unsafe fn pure_readv(&self, buffers: IoVectorMut<'_>, mut offset: u64) -> io::Result<()> {
        for mut buffer in buffers.into_inner() {
            self.read_checked(&mut buffer, offset)?;
            offset += buffer.len() as u64;
        }
        Ok(())
    }

    unsafe fn pure_writev(&self, _: IoVector<'_>, _: u64) -> io::Result<()> {
        Err(io::ErrorKind::ReadOnlyFilesystem.into())
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    unsafe fn invalidate_cache(&self) -> io::Result<()> {
        Ok(())
    }

    fn get_storage_helper(&self) -> &CommonStorageHelper {
        &self.helper
    }
}

impl fmt::Display for ImageFile {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "a file of {} bytes", self.len)
    }
}
