//! Replays the journal into memory. A record counts whole or not at all.

use zerocopy::IntoBytes;

use super::problems::Problems;
use super::superblock::check_readable;
use crate::tinyfs::device::{Blocks, Changes};
use crate::tinyfs::error::Result;
use crate::tinyfs::format::{Block, KIND_RECORD, KIND_SUPER, Record, Superblock};

/// Puts the images of the valid records into `changes` and makes `superblock` the newest one,
/// with a sequence number that empties the journal. Returns the number of records.
pub fn replay(
    device: &dyn Blocks,
    superblock: &mut Superblock,
    changes: &mut Changes,
    problems: &mut Problems,
) -> Result<u64> {
    let mut unread = superblock.journal();
    let mut sequence = superblock.journal_sequence.get();
    let mut records = 0;
    while let Some(images) = read_record(device, unread.clone(), sequence)? {
        if let Some(image) = images.iter().find(|image| !has_a_home(image, superblock)) {
            problems.add(format_args!(
                "the journal record at block {} has an impossible image of block {}",
                unread.start, image.header.block
            ));
            break;
        }
        unread.start += 1 + images.len() as u64;
        for image in images {
            if image.header.block == 0 {
                *superblock = image.parse();
                check_readable(superblock)?;
            } else {
                changes.put(image);
            }
        }
        sequence = sequence.wrapping_add(1);
        records += 1;
    }
    // The next record may have been torn, so its number is not used again.
    superblock.journal_sequence.set(sequence.wrapping_add(1));
    Ok(records)
}

/// Moves past the number of every record that a damaged journal may still hold.
pub fn retire(superblock: &mut Superblock) {
    let sequence = superblock.journal_sequence.get();
    let most_records = superblock.journal_blocks.get().into();
    superblock
        .journal_sequence
        .set(sequence.wrapping_add(most_records));
}

/// The images of the record at the start of `unread`, if it is valid.
fn read_record(
    device: &dyn Blocks,
    unread: std::ops::Range<u64>,
    sequence: u64,
) -> Result<Option<Vec<Block>>> {
    let block = device.read(unread.start)?;
    let record: Record = block.parse();
    let places = unread.start + 1..unread.start + 1 + u64::from(record.count.get());
    if !block.is_sound(KIND_RECORD, unread.start)
        || record.sequence != sequence
        || places.is_empty()
        || places.end > unread.end
    {
        return Ok(None);
    }
    let images = places.map(|place| device.read(place));
    let images = images.collect::<std::io::Result<Vec<_>>>()?;
    let checksum = images.iter().fold(0, |checksum, image| {
        crc32c::crc32c_append(checksum, image.header.checksum.as_bytes())
    });
    let whole = record.images_checksum == checksum && images.iter().all(Block::checksum_is_right);
    Ok(whole.then_some(images))
}

fn has_a_home(image: &Block, superblock: &Superblock) -> bool {
    let sizes = |of: &Superblock| (of.block_count, of.inode_count, of.journal_blocks);
    match image.header.block.get() {
        0 => image.header.kind == KIND_SUPER && sizes(&image.parse()) == sizes(superblock),
        home => (superblock.journal().end..superblock.block_count.get()).contains(&home),
    }
}
