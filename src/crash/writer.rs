//! Recording a write log.
//!
//! Nothing is buffered, and an entry is counted in the superblock only once it is whole. So the
//! log can be read at any moment, also after the server is killed, and needs no closing.

use std::fs::{File, TryLockError};
use std::io;
use std::mem::offset_of;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use zerocopy::IntoBytes;

use super::format::{self, EntryHeader, MAX_MARK_LEN, SECTOR_SIZE, Superblock};
use crate::disk::Recorder;

pub struct LogWriter {
    file: File,
    entries: u64,
    end: u64,
    /// A log with a gap would describe states that never were, so the first failure ends it.
    failed: bool,
}

impl LogWriter {
    /// Starts a log for a disk of `disk_size` bytes, which is `blank` or already holds data.
    /// It replaces an older log, but no other file and no log that is still being written.
    pub fn create(path: &Path, disk_size: u64, blank: bool) -> io::Result<Self> {
        let file = open_for_replacing(path)?;
        let superblock = Superblock {
            magic: format::MAGIC.into(),
            version: format::VERSION.into(),
            entries: 0.into(),
            sector_size: (SECTOR_SIZE as u32).into(),
            padding: 0.into(),
            extension_magic: format::EXTENSION_MAGIC,
            disk_size: disk_size.into(),
            flags: if blank { 0 } else { format::HAS_BASE }.into(),
        };
        file.set_len(0)?;
        file.write_all_at(&sector_of(superblock.as_bytes(), &[]), 0)?;
        Ok(Self {
            file,
            entries: 0,
            end: SECTOR_SIZE as u64,
            failed: false,
        })
    }

    fn append(&mut self, header: EntryHeader, mark: &str, data: &[u8]) -> io::Result<()> {
        if self.failed {
            return Err(io::Error::other("the write log ended at an earlier error"));
        }
        // A request of no bytes changes nothing, and would look like a blank sector.
        if header.sectors == 0 && header.flags.get() & (format::FLUSH | format::MARK) == 0 {
            return Ok(());
        }
        self.failed = true;
        let data_offset = self.end + SECTOR_SIZE as u64;
        let sector = sector_of(header.as_bytes(), mark.as_bytes());
        self.file.write_all_at(&sector, self.end)?;
        self.file.write_all_at(data, data_offset)?;
        self.end = data_offset + data.len() as u64;
        self.entries += 1;
        let count_offset = offset_of!(Superblock, entries) as u64;
        self.file
            .write_all_at(&self.entries.to_le_bytes(), count_offset)?;
        self.failed = false;
        Ok(())
    }
}

impl Recorder for LogWriter {
    fn write(&mut self, offset: u64, data: &[u8], fua: bool) -> io::Result<()> {
        let flags = if fua { format::FUA } else { 0 };
        self.append(header(flags, offset, data.len() as u64), "", data)
    }

    fn discard(&mut self, offset: u64, len: u64) -> io::Result<()> {
        self.append(header(format::DISCARD, offset, len), "", &[])
    }

    fn flush(&mut self) -> io::Result<()> {
        self.append(header(format::FLUSH, 0, 0), "", &[])
    }

    fn mark(&mut self, text: &str) -> io::Result<()> {
        // Checks read marks one to a line.
        if text.len() > MAX_MARK_LEN || text.contains(['\n', '\0']) {
            return Err(io::Error::new(
                io::ErrorKind::InvalidInput,
                format!("a mark is one line of at most {MAX_MARK_LEN} bytes"),
            ));
        }
        let header = EntryHeader {
            mark_len: (text.len() as u64).into(),
            ..header(format::MARK, 0, 0)
        };
        self.append(header, text, &[])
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
    if let Err(TryLockError::WouldBlock) = file.try_lock() {
        return Err(io::Error::other("another process is recording to it"));
    }
    let mut magic = [0; 8];
    if file.read_at(&mut magic, 0)? != 0 && magic != format::MAGIC.to_le_bytes() {
        return Err(io::Error::other("it exists and is not a write log"));
    }
    Ok(file)
}

fn header(flags: u64, offset: u64, len: u64) -> EntryHeader {
    EntryHeader {
        sector: (offset / SECTOR_SIZE as u64).into(),
        sectors: (len / SECTOR_SIZE as u64).into(),
        flags: flags.into(),
        mark_len: 0.into(),
    }
}

fn sector_of(header: &[u8], text: &[u8]) -> [u8; SECTOR_SIZE] {
    let mut sector = [0; SECTOR_SIZE];
    sector[..header.len()].copy_from_slice(header);
    sector[header.len()..][..text.len()].copy_from_slice(text);
    sector
}
