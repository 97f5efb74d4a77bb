//! Moves blocks to and from a block device or an image file.
//!
//! Metadata is never written piecemeal. It gathers in [`Changes`], which reach the device only by
//! [`Device::commit`], so a run that fails half-way, or only checks, leaves it as it was.

use std::collections::BTreeMap;
use std::fs::{File, OpenOptions};
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, FileTypeExt, OpenOptionsExt};
use std::path::Path;

use zerocopy::{FromZeros, IntoBytes};

use super::error::{Error, Result};
use super::format::{BLOCK_SIZE, Block};

/// Something that blocks can be read from.
pub trait Blocks {
    fn size(&self) -> u64;
    fn read(&self, number: u64) -> io::Result<Block>;
}

pub struct Device {
    file: File,
    size: u64,
}

impl Device {
    pub fn open(path: &Path, writable: bool) -> Result<Self> {
        let file_type = path.metadata()?.file_type();
        if !file_type.is_block_device() && !file_type.is_file() {
            return Err(Error::NotADevice);
        }
        // Linux refuses O_EXCL on a block device that is mounted.
        let exclusive = writable && file_type.is_block_device();
        let mut file = OpenOptions::new()
            .read(true)
            .write(writable)
            .custom_flags(if exclusive { libc::O_EXCL } else { 0 })
            .open(path)
            .map_err(|error| match error.kind() {
                io::ErrorKind::ResourceBusy => Error::Busy,
                _ => error.into(),
            })?;
        let size = file.seek(SeekFrom::End(0))?;
        Ok(Self { file, size })
    }

    /// Makes an empty image file where there is none.
    pub fn create(path: &Path) -> Result<Self> {
        let file = File::create_new(path)?;
        Ok(Self { file, size: 0 })
    }

    pub fn can_grow(&self) -> io::Result<bool> {
        Ok(self.file.metadata()?.is_file())
    }

    pub fn grow_to(&mut self, size: u64) -> io::Result<()> {
        if size > self.size {
            self.file.set_len(size)?;
            self.size = size;
        }
        Ok(())
    }

    /// Reads the first `length` bytes, or as many as there are.
    pub fn read_start(&self, length: u64) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; length.min(self.size) as usize];
        self.file.read_exact_at(&mut bytes, 0)?;
        Ok(bytes)
    }

    pub fn write(&self, first_block: u64, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all_at(bytes, first_block * BLOCK_SIZE)
    }

    pub fn flush(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    /// Writes the superblock last, once all else is durable: that one write makes a new
    /// filesystem appear, or empties the journal.
    pub fn commit(&self, changes: &Changes) -> io::Result<()> {
        for blocks in [changes.0.range(1..), changes.0.range(..1)] {
            for (&number, block) in blocks {
                self.write(number, block.as_bytes())?;
            }
            self.flush()?;
        }
        Ok(())
    }
}

impl Blocks for Device {
    fn size(&self) -> u64 {
        self.size
    }

    fn read(&self, number: u64) -> io::Result<Block> {
        let mut block = Block::new_zeroed();
        self.file
            .read_exact_at(block.as_mut_bytes(), number * BLOCK_SIZE)?;
        Ok(block)
    }
}

/// Metadata blocks that are not yet on the device.
#[derive(Default)]
pub struct Changes(BTreeMap<u64, Box<Block>>);

impl Changes {
    /// Adds a block, which goes where its header says.
    pub fn put(&mut self, block: Block) {
        self.0.insert(block.header.block.get(), Box::new(block));
    }
}

/// A device as it will be once some changes are committed.
pub struct Preview<'a> {
    pub device: &'a dyn Blocks,
    pub changes: &'a Changes,
}

impl Blocks for Preview<'_> {
    fn size(&self) -> u64 {
        self.device.size()
    }

    fn read(&self, number: u64) -> io::Result<Block> {
        match self.changes.0.get(&number) {
            Some(block) => Ok(**block),
            None => self.device.read(number),
        }
    }
}
