//! Where each area of a filesystem lies. All follows from three sizes in the superblock.

use std::fmt;
use std::ops::Range;

use super::format::{self, BITS_PER_BITMAP, INODES_PER_BLOCK, JOURNAL_START, Superblock};

const MIN_DATA_BLOCKS: u64 = 64;

/// The lazily initialised areas, in their order on the disk.
#[derive(Clone, Copy)]
pub enum Table {
    BlockBitmap,
    InodeBitmap,
    Inodes,
}

impl Table {
    pub const ALL: [Self; 3] = [Self::BlockBitmap, Self::InodeBitmap, Self::Inodes];

    pub fn kind(self) -> [u8; 4] {
        match self {
            Self::BlockBitmap => format::KIND_BLOCK_BITMAP,
            Self::InodeBitmap => format::KIND_INODE_BITMAP,
            Self::Inodes => format::KIND_INODES,
        }
    }

    /// How many blocks of this table it takes to describe `count` blocks or inodes.
    pub fn blocks_for(self, count: u64) -> u64 {
        match self {
            Self::BlockBitmap | Self::InodeBitmap => count.div_ceil(BITS_PER_BITMAP),
            Self::Inodes => count.div_ceil(INODES_PER_BLOCK),
        }
    }
}

impl fmt::Display for Table {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(match self {
            Self::BlockBitmap => "block bitmap",
            Self::InodeBitmap => "inode bitmap",
            Self::Inodes => "inode table",
        })
    }
}

impl Superblock {
    pub fn journal(&self) -> Range<u64> {
        JOURNAL_START..JOURNAL_START + u64::from(self.journal_blocks.get())
    }

    pub fn table(&self, table: Table) -> Range<u64> {
        let inodes = self.inode_count.get().into();
        let (start, count) = match table {
            Table::BlockBitmap => (self.journal().end, self.block_count.get()),
            Table::InodeBitmap => (self.table(Table::BlockBitmap).end, inodes),
            Table::Inodes => (self.table(Table::InodeBitmap).end, inodes),
        };
        start..start + table.blocks_for(count)
    }

    /// The blocks of a table that have been written.
    pub fn initialised(&self, table: Table) -> Range<u64> {
        let start = self.table(table).start;
        start..start + self.initialised[table as usize].get()
    }

    pub fn data_area(&self) -> Range<u64> {
        self.table(Table::Inodes).end..self.block_count.get()
    }

    pub fn inode_numbers(&self) -> Range<u64> {
        1..u64::from(self.inode_count.get()) + 1
    }

    /// The least `block_count` that leaves room for a data area.
    pub fn least_block_count(&self) -> u64 {
        self.data_area().start + MIN_DATA_BLOCKS
    }
}
