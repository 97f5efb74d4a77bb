//! Recording a write log.
//!
//! The entries of one batch of requests are gathered, and written with one system call before the
//! guest hears of their completion. Only then are they counted in the superblock. So the log can
//! be read at any moment, also after the server is killed, and needs no closing.

use std::fs::{File, TryLockError};
use std::io;
use std::mem::offset_of;
use std::ops::Range;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use zerocopy::IntoBytes;

use super::format::{
    self, EntryHeader, EntryOrder, MAX_DISCARD, MAX_MARK_LEN, SECTOR_SIZE, Superblock,
};
use crate::disk::{Disk, ReadAt, Recorder};
use crate::durability::Timing;
use crate::image::Digest;
use crate::util::RangeMap;
use crate::util::release;

/// Small enough to stay in the CPU's cache between being filled and being written.
const BUFFER_SIZE: usize = 256 << 10;
/// A discard of at least this much that never held data is not cut into pieces.
const VAST: u64 = 512 * MAX_DISCARD;

/// Starts a log of `disk`, whose contents have the digest `contents`. To replay the log, one
/// needs an image of them, unless they are blank.
pub fn record_from(disk: &Disk, path: &Path, contents: Digest) -> io::Result<()> {
    let block_size = disk.settings().block_size;
    let writer = LogWriter::create(path, disk.size(), block_size, contents)?;
    disk.record(Box::new(writer));
    Ok(())
}

/// Starts a log that needs no image, because its first entries hold what `disk` holds now.
pub fn record(disk: &Disk, path: &Path) -> io::Result<()> {
    let block_size = disk.settings().block_size;
    let writer = LogWriter::create(path, disk.size(), block_size, Digest::blank())?;
    disk.record_with_contents(Box::new(writer))
}

pub(super) struct LogWriter {
    file: File,
    flags: u64,
    /// The file's length, and the bytes that are to follow: the first `filled` of `buffer`.
    end: u64,
    buffer: Box<[u8]>,
    filled: usize,
    /// The entries that have been gathered, and those of them that the superblock counts.
    entries: u64,
    committed: u64,
    /// Where the disk may ever have held data, in units of [`MAX_DISCARD`].
    ever_written: RangeMap<bool>,
}

impl LogWriter {
    /// It replaces an older log, but no other file and no log that is still being written.
    pub fn create(
        path: &Path,
        disk_size: u64,
        block_size: u32,
        contents: Digest,
    ) -> io::Result<Self> {
        let file = open_for_replacing(path)?;
        let has_base = contents != Digest::blank();
        let flags = if has_base { format::HAS_BASE } else { 0 };
        let superblock = Superblock {
            magic: format::MAGIC.into(),
            version: format::VERSION.into(),
            entries: 0.into(),
            sector_size: (SECTOR_SIZE as u32).into(),
            padding: 0.into(),
            extension_magic: format::EXTENSION_MAGIC,
            disk_size: disk_size.into(),
            flags: flags.into(),
            extension_version: format::EXTENSION_VERSION.into(),
            block_size: block_size.into(),
            contents: contents.to_bytes(),
            setup_entries: 0.into(),
        };
        let mut sector = [0; SECTOR_SIZE];
        sector[..size_of::<Superblock>()].copy_from_slice(superblock.as_bytes());
        file.set_len(0)?;
        file.write_all_at(&sector, 0)?;
        Ok(Self {
            file,
            flags,
            end: SECTOR_SIZE as u64,
            buffer: vec![0; BUFFER_SIZE].into(),
            filled: 0,
            entries: 0,
            committed: 0,
            ever_written: RangeMap::new(has_base),
        })
    }

    /// The next `len` bytes of the log to fill, or fewer. Both are whole sectors.
    fn room(&mut self, len: u64) -> io::Result<&mut [u8]> {
        if self.filled == BUFFER_SIZE {
            self.write_buffer()?;
        }
        let start = self.filled;
        self.filled += len.min((BUFFER_SIZE - start) as u64) as usize;
        Ok(&mut self.buffer[start..self.filled])
    }

    fn write_buffer(&mut self) -> io::Result<()> {
        let bytes = &self.buffer[..self.filled];
        self.file.write_all_at(bytes, self.end)?;
        self.end += std::mem::take(&mut self.filled) as u64;
        Ok(())
    }

    fn push_entry(&mut self, header: EntryHeader, rest: &[u8]) -> io::Result<()> {
        let sector = self.room(SECTOR_SIZE as u64)?;
        sector.fill(0);
        let (start, after) = sector.split_at_mut(size_of::<EntryHeader>());
        start.copy_from_slice(header.as_bytes());
        after[..rest.len()].copy_from_slice(rest);
        self.entries += 1;
        Ok(())
    }

    fn push_request(&mut self, timing: Timing, flags: u64, range: &Range<u64>) -> io::Result<()> {
        let fua = if timing.write_through { format::FUA } else { 0 };
        let order = EntryOrder {
            zero: 0.into(),
            position: timing.position.into(),
            waited_for: timing.waited_for.into(),
        };
        self.push_entry(header(flags | fua, range), order.as_bytes())
    }

    fn set_field(&self, offset: usize, value: u64) -> io::Result<()> {
        self.file.write_all_at(&value.to_le_bytes(), offset as u64)
    }
}

impl Recorder for LogWriter {
    fn write(&mut self, timing: Timing, range: Range<u64>, read: ReadAt) -> io::Result<()> {
        self.push_request(timing, 0, &range)?;
        let units =
            range.start - range.start % MAX_DISCARD..range.end.next_multiple_of(MAX_DISCARD);
        if self.ever_written.find(units.clone(), false).count() > 0 {
            self.ever_written.set(units, true);
        }
        let mut offset = range.start;
        while offset < range.end {
            let part = self.room(range.end - offset)?;
            read(offset, part)?;
            offset += part.len() as u64;
        }
        Ok(())
    }

    /// The pieces are as small as `replay-log` needs them, except where it does no harm by skipping
    /// one: a discard of a whole pebibyte must not take gigabytes of log.
    fn discard(&mut self, timing: Timing, range: Range<u64>) -> io::Result<()> {
        let parts: Vec<_> = self.ever_written.get(range).collect();
        for (part, was_written) in parts {
            let len = part.end - part.start;
            let step = if was_written || len < VAST {
                MAX_DISCARD
            } else {
                len
            };
            for start in part.clone().step_by(step as usize) {
                let piece = start..part.end.min(start + step);
                self.push_request(timing, format::DISCARD, &piece)?;
            }
        }
        Ok(())
    }

    fn flush(&mut self, timing: Timing) -> io::Result<()> {
        self.push_request(timing, format::FLUSH, &(0..0))
    }

    fn check_mark(&self, text: &str) -> io::Result<()> {
        // Checks read marks one to a line.
        if text.len() > MAX_MARK_LEN || text.contains(['\n', '\0']) {
            return Err(io::Error::new(
                io::ErrorKind::InvalidInput,
                format!("a mark is one line of at most {MAX_MARK_LEN} bytes"),
            ));
        }
        Ok(())
    }

    fn mark(&mut self, text: &str) -> io::Result<()> {
        let header = EntryHeader {
            mark_len: (text.len() as u64).into(),
            ..header(format::MARK, &(0..0))
        };
        self.push_entry(header, text.as_bytes())
    }

    fn end_setup(&mut self) -> io::Result<()> {
        self.commit()?;
        self.set_field(offset_of!(Superblock, setup_entries), self.entries)
    }

    fn commit(&mut self) -> io::Result<()> {
        if self.committed < self.entries {
            self.write_buffer()?;
            self.set_field(offset_of!(Superblock, entries), self.entries)?;
            self.committed = self.entries;
        }
        Ok(())
    }

    fn abandon(&mut self) -> io::Result<()> {
        // This makes room on a full filesystem that writes no block in place.
        let _ = self.file.set_len(self.end);
        let flags = self.flags | format::ENDED_EARLY;
        self.set_field(offset_of!(Superblock, flags), flags)
    }
}

fn open_for_replacing(path: &Path) -> io::Result<File> {
    // The log holds the guest's data, so it is the owner's alone.
    let mut options = File::options();
    options.read(true).write(true).create(true).mode(0o600);
    let file = options.open(path)?;
    if !file.metadata()?.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    if let Err(TryLockError::WouldBlock) = release::try_lock(&file) {
        return Err(io::Error::other("another process is recording to it"));
    }
    let mut magic = [0; 8];
    if file.read_at(&mut magic, 0)? != 0 && magic != format::MAGIC.to_le_bytes() {
        return Err(io::Error::other("it exists and is not a write log"));
    }
    Ok(file)
}

fn header(flags: u64, range: &Range<u64>) -> EntryHeader {
    EntryHeader {
        sector: (range.start / SECTOR_SIZE as u64).into(),
        sectors: ((range.end - range.start) / SECTOR_SIZE as u64).into(),
        flags: flags.into(),
        mark_len: 0.into(),
    }
}
