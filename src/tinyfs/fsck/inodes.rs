//! Reads the inode table and checks each file by itself, then that no two share a block.
//!
//! A file whose tree was damaged comes out with `nodes` set to `None`, so it gets a new tree.

use std::collections::BTreeMap;

use rustix::fs::FileType;
use zerocopy::IntoBytes;

use super::problems::Problems;
use super::{contents, nodes};
use crate::tinyfs::device::Blocks;
use crate::tinyfs::error::Result;
use crate::tinyfs::format::{
    BITS_PER_BITMAP, BLOCK_SIZE, INODES_PER_BLOCK, Inode, KIND_INODES, MAX_FILE_SIZE, MAX_SYMLINK,
    Superblock,
};
use crate::tinyfs::layout::Table;
use crate::tinyfs::model::File;
use crate::tinyfs::space::Space;

/// How many blocks a wrong number can add to a table that is read or written. Without a limit,
/// one flipped bit on a huge sparse disk would cost days, or more memory than there is.
const MOST_STRAY_BLOCKS: u64 = 32_768;

struct Scan<'a> {
    device: &'a dyn Blocks,
    superblock: &'a Superblock,
    problems: &'a mut Problems,
    claimed: Space,
    files: BTreeMap<u32, File>,
}

pub fn read_all(
    device: &dyn Blocks,
    superblock: &Superblock,
    problems: &mut Problems,
) -> Result<BTreeMap<u32, File>> {
    let area = superblock.data_area();
    let bitmap_blocks = superblock.initialised[Table::BlockBitmap as usize].get();
    let believable = area.start + (bitmap_blocks + MOST_STRAY_BLOCKS) * BITS_PER_BITMAP;
    let mut scan = Scan {
        device,
        superblock,
        problems,
        claimed: Space::new(area.start..area.end.min(believable)),
        files: BTreeMap::new(),
    };
    let mut damaged_in_a_row = 0;
    for (index, home) in (0..).zip(superblock.initialised(Table::Inodes)) {
        let sound = scan.read_table_block(index, home)?;
        damaged_in_a_row = if sound { 0 } else { damaged_in_a_row + 1 };
        if damaged_in_a_row == MOST_STRAY_BLOCKS {
            break;
        }
    }
    scan.claim_extents();
    Ok(scan.files)
}

impl Scan<'_> {
    /// Returns whether the block's header and checksum are right.
    fn read_table_block(&mut self, index: u64, home: u64) -> Result<bool> {
        let block = self.device.read(home)?;
        let sound = block.is_sound(KIND_INODES, home);
        if !sound {
            self.problems
                .add(format_args!("block {home} of the inode table is damaged"));
        }
        let inodes: [Inode; INODES_PER_BLOCK as usize] = block.parse();
        for (number, inode) in (index * INODES_PER_BLOCK + 1..).zip(inodes) {
            // In a damaged block, an inode has to prove itself by knowing its own number.
            let believed = sound || u64::from(nodes::header(&inode.root).owner) == number;
            if !believed || inode.as_bytes() == [0; size_of::<Inode>()] {
                continue;
            }
            if !self.superblock.inode_numbers().contains(&number) {
                self.problems
                    .add(format_args!("inode {number} lies past the last inode"));
            } else if let Some(mut file) = self.read_file(number as u32, inode)? {
                file.nodes.take_if(|_| !sound);
                self.files.insert(number as u32, file);
            }
        }
        Ok(sound)
    }

    fn read_file(&mut self, number: u32, inode: Inode) -> Result<Option<File>> {
        if inode.file_type() == FileType::Unknown {
            let problem = format_args!("mode {:#o} is of no known type", inode.mode.get());
            self.problems.add_for(number, problem);
            return Ok(None);
        }
        let problems_before = self.problems.count();
        let walk = nodes::Walk {
            device: self.device,
            claimed: &mut self.claimed,
            problems: self.problems,
            owner: number,
        };
        let tree = walk.read_tree(&inode.root)?;
        let uuid = &self.superblock.uuid;
        let mut file = File {
            inode,
            contents: contents::decode(number, &inode, &tree.items, uuid, self.problems),
            nodes: Some(tree.nodes),
        };
        if self.problems.count() > problems_before
            || !self
                .problems
                .expect(number, "blocks", inode.blocks.get(), file.block_count())
        {
            file.nodes = None;
        }
        if file.is_link_without_target() && inode.links != 0 {
            self.problems.add_for(number, "the link has no target");
            return Ok(None);
        }
        let size = right_size(&file);
        self.problems.expect(number, "size", inode.size.get(), size);
        file.inode.size.set(size);
        Ok(Some(file))
    }

    /// Where two files want one block, the one that showed no other damage keeps it.
    fn claim_extents(&mut self) {
        let mut files: Vec<_> = self.files.iter_mut().collect();
        files.sort_by_key(|(_, file)| file.nodes.is_none());
        for (&number, file) in files {
            file.contents.extents.retain(|_, extent| {
                let claimed = self.claimed.claim(extent.blocks());
                if !claimed {
                    let blocks = extent.blocks();
                    let problem =
                        format_args!("blocks {blocks:?} are taken or outside the data area");
                    self.problems.add_for(number, problem);
                    file.nodes = None;
                }
                claimed
            });
        }
    }
}

fn right_size(file: &File) -> u64 {
    let size = file.inode.size.get();
    match file.inode.file_type() {
        FileType::RegularFile if size > MAX_FILE_SIZE => file.written_blocks() * BLOCK_SIZE,
        FileType::RegularFile => size,
        FileType::Directory => BLOCK_SIZE,
        // A link that is being deleted may have lost a part of its target.
        FileType::Symlink if file.inode.links == 0 => size.clamp(1, MAX_SYMLINK as u64),
        FileType::Symlink => file.contents.link_target.len() as u64,
        _ => 0,
    }
}
