//! Reads the superblock. Once it has passed, every area that it describes lies on the device.

use std::ops::RangeInclusive;

use super::problems::Problems;
use crate::tinyfs::device::Blocks;
use crate::tinyfs::error::{Error, Result};
use crate::tinyfs::format::{
    BLOCK_SIZE, KIND_SUPER, MAX_BLOCKS, MAX_INODES, MAX_JOURNAL_BLOCKS, MIN_JOURNAL_BLOCKS,
    Superblock, VERSION,
};
use crate::tinyfs::layout::Table;

/// Returns the superblock, and whether its header and checksum are right.
pub fn read(device: &dyn Blocks) -> Result<(Superblock, bool)> {
    if device.size() < BLOCK_SIZE {
        return Err(Error::NotTinyfs);
    }
    let block = device.read(0)?;
    if block.header.kind != KIND_SUPER {
        return Err(Error::NotTinyfs);
    }
    let superblock: Superblock = block.parse();
    check_readable(&superblock)?;
    check_sizes(&superblock)?;
    let (has, needs) = (device.size(), superblock.block_count.get() * BLOCK_SIZE);
    if has < needs {
        return Err(Error::TooSmall { has, needs });
    }
    Ok((superblock, block.is_sound(KIND_SUPER, 0)))
}

pub fn check_readable(superblock: &Superblock) -> Result<()> {
    if superblock.version != VERSION {
        return Err(Error::Unsupported(format!(
            "it has format version {}, and this program knows version {VERSION}",
            superblock.version
        )));
    }
    refuse_features("incompatible", superblock.incompatible_features.get())
}

pub fn check_writable(superblock: &Superblock) -> Result<()> {
    refuse_features("write", superblock.write_features.get())
}

fn refuse_features(kind: &str, unknown: u32) -> Result<()> {
    if unknown == 0 {
        return Ok(());
    }
    let reason = format!("it has unknown {kind} features {unknown:#x}");
    Err(Error::Unsupported(reason))
}

fn check_sizes(superblock: &Superblock) -> Result<()> {
    let journals = MIN_JOURNAL_BLOCKS..=MAX_JOURNAL_BLOCKS;
    let block_counts = superblock.least_block_count()..=MAX_BLOCKS;
    within("journal_blocks", superblock.journal_blocks.get(), journals)?;
    within("inode_count", superblock.inode_count.get(), 1..=MAX_INODES)?;
    within("block_count", superblock.block_count.get(), block_counts)
}

fn within<T>(field: &str, value: T, range: RangeInclusive<T>) -> Result<()>
where
    T: PartialOrd + std::fmt::Display,
{
    if range.contains(&value) {
        return Ok(());
    }
    let (least, most) = range.into_inner();
    let reason = format!("{field} is {value}, outside {least} to {most}");
    Err(Error::BadSuperblock(reason))
}

pub fn check_initialised(superblock: &mut Superblock, problems: &mut Problems) {
    for table in Table::ALL {
        let blocks = superblock.table(table);
        let initialised = &mut superblock.initialised[table as usize];
        if initialised.get() > blocks.end - blocks.start {
            problems.add(format_args!("the {table} is initialised past its end"));
            initialised.set(blocks.end - blocks.start);
        }
    }
}
