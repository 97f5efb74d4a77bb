//! Reading a write log, ours or the kernel's.
//!
//! A log is untrusted. Once it is read, every entry's range fits a file offset and every write's
//! data lies within the log. The data stays in the file: memory grows only with the entries.

use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;

use zerocopy::{FromBytes, FromZeros, IntoBytes};

use super::format::{self, DISCARD, EntryHeader, FLUSH, FUA, MARK, METADATA, Superblock};

#[derive(Debug, thiserror::Error)]
pub enum LogError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("it is not a write log (make one with --record)")]
    NotALog,
    #[error("it has version {0}, and only version 1 is known")]
    Version(u64),
    #[error("its sector size, {0}, is impossible")]
    SectorSize(u32),
    #[error("entry {entry} of {entries} {problem}")]
    Entry {
        entry: u64,
        entries: u64,
        problem: &'static str,
    },
}

#[derive(Debug, PartialEq)]
pub struct Log {
    pub(super) sector_size: u64,
    /// The kernel's logs do not say.
    pub(super) disk_size: Option<u64>,
    /// Whether the disk is known to have held data when the log began.
    pub(super) has_base: bool,
    pub(super) entries: Vec<Entry>,
    pub(super) marks: Vec<Mark>,
}

#[derive(Debug, PartialEq)]
pub(super) struct Entry {
    /// Whether a flush completed here, before the change if there is one.
    pub flush: bool,
    pub change: Option<Change>,
}

#[derive(Debug, PartialEq)]
pub(super) struct Mark {
    pub entry: usize,
    /// One line.
    pub text: String,
}

/// A write or a discard of at least one sector.
#[derive(Debug, PartialEq)]
pub(super) struct Change {
    pub range: Range<u64>,
    /// Where the data lies in the log. `None` for a discard, which leaves zeros.
    pub data_offset: Option<u64>,
    /// Whether it is durable without a flush.
    pub fua: bool,
}

impl Log {
    pub fn read(mut input: impl Read + Seek) -> Result<Self, LogError> {
        let len = input.seek(SeekFrom::End(0))?;
        input.rewind()?;
        let (mut log, entries) = Self::read_superblock(&mut input, len)?;
        let mut sector = vec![0; log.sector_size as usize];
        let mut position = log.sector_size;
        for entry in 0..entries {
            let bad = |problem| LogError::Entry {
                entry,
                entries,
                problem,
            };
            let data_offset = position + log.sector_size;
            if data_offset > len {
                return Err(bad("is missing: the log is cut short"));
            }
            input.seek(SeekFrom::Start(position))?;
            input.read_exact(&mut sector)?;
            let data_len = log.push_entry(&sector, data_offset).map_err(bad)?;
            if data_len > len - data_offset {
                return Err(bad("lacks its data: the log is cut short"));
            }
            position = data_offset + data_len;
        }
        Ok(log)
    }

    /// Adds the entry that `sector` describes. Returns how much data follows that sector.
    fn push_entry(&mut self, sector: &[u8], data_offset: u64) -> Result<u64, &'static str> {
        let (header, text) = EntryHeader::ref_from_prefix(sector).expect("a sector holds a header");
        let flags = header.flags.get();
        let mut change = None;
        if flags & !(FLUSH | FUA | DISCARD | MARK | METADATA) != 0 {
            return Err("has unknown flags");
        } else if flags & MARK != 0 {
            let (entry, text) = (self.entries.len(), parse_mark(header, text)?);
            self.marks.push(Mark { entry, text });
        } else if header.sectors != 0 {
            change = Some(Change {
                range: byte_range(header, self.sector_size)
                    .filter(|range| range.end <= self.disk_size.unwrap_or(u64::MAX))
                    .ok_or("lies past the end of the disk")?,
                data_offset: (flags & DISCARD == 0).then_some(data_offset),
                fua: flags & FUA != 0,
            });
        } else if flags == 0 {
            return Err("is blank: the log is damaged");
        }
        let write = change.as_ref().filter(|_| flags & DISCARD == 0);
        let data_len = write.map_or(0, Change::len);
        let flush = flags & FLUSH != 0;
        self.entries.push(Entry { flush, change });
        Ok(data_len)
    }

    /// A log without entries yet, and how many it has.
    fn read_superblock(mut input: impl Read, len: u64) -> Result<(Self, u64), LogError> {
        if len < format::SECTOR_SIZE as u64 {
            return Err(LogError::NotALog);
        }
        let mut superblock = Superblock::new_zeroed();
        input.read_exact(superblock.as_mut_bytes())?;
        if superblock.magic != format::MAGIC {
            return Err(LogError::NotALog);
        }
        if superblock.version != format::VERSION {
            return Err(LogError::Version(superblock.version.get()));
        }
        let sector_size = superblock.sector_size.get();
        if !sector_size.is_power_of_two() || !(512..=65536).contains(&sector_size) {
            return Err(LogError::SectorSize(sector_size));
        }
        let ours = superblock.extension_magic == format::EXTENSION_MAGIC;
        let log = Self {
            sector_size: sector_size.into(),
            disk_size: ours.then(|| superblock.disk_size.get()),
            has_base: ours && superblock.flags.get() & format::HAS_BASE != 0,
            entries: Vec::new(),
            marks: Vec::new(),
        };
        Ok((log, superblock.entries.get()))
    }

    /// The change that an entry makes, if it exists and makes one.
    pub(super) fn change(&self, entry: usize) -> Option<&Change> {
        self.entries.get(entry)?.change.as_ref()
    }

    /// The changes among `entries`, each with its entry's number.
    pub(super) fn changes(
        &self,
        entries: Range<usize>,
    ) -> impl DoubleEndedIterator<Item = (usize, &Change)> {
        entries.filter_map(|entry| Some((entry, self.change(entry)?)))
    }

    pub(super) fn marks_before(&self, cut: usize) -> &[Mark] {
        &self.marks[..self.marks.partition_point(|mark| mark.entry < cut)]
    }
}

impl Change {
    pub fn len(&self) -> u64 {
        self.range.end - self.range.start
    }
}

fn parse_mark(header: &EntryHeader, text: &[u8]) -> Result<String, &'static str> {
    if header.sectors != 0 || header.mark_len.get() > text.len() as u64 {
        return Err("is a mark that does not fit its sector");
    }
    let text = String::from_utf8_lossy(&text[..header.mark_len.get() as usize]);
    Ok(text.trim_end_matches('\0').replace('\n', "\\n"))
}

fn byte_range(header: &EntryHeader, sector_size: u64) -> Option<Range<u64>> {
    let end_sector = header.sector.get().checked_add(header.sectors.get())?;
    let end = end_sector.checked_mul(sector_size)?;
    i64::try_from(end).ok()?;
    Some(header.sector.get() * sector_size..end)
}
