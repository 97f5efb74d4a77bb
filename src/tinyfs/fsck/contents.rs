//! Gives the items of one inode their meaning, and drops those that have none.
//!
//! What comes out is within the format's limits. Above all, no name can lead out of a directory.

use std::collections::BTreeMap;

use rustix::fs::FileType;
use zerocopy::FromBytes;

use super::problems::Problems;
use crate::tinyfs::format::{
    EXTENT_UNWRITTEN, Entry, Extent, INDEX_BITS, ITEM_ENTRY, ITEM_EXTENT, ITEM_SYMLINK, ITEM_XATTR,
    Inode, MAX_BLOCKS, MAX_EXTENT_BLOCKS, MAX_NAME, MAX_SYMLINK, MAX_VALUE, MAX_XATTR_VALUE,
    PIECE_BITS, Xattr,
};
use crate::tinyfs::items::{Contents, Name, name_indexes};
use crate::tinyfs::tree::Item;

/// What is wrong with an item.
type Verdict = Result<(), &'static str>;

/// `items` are sorted by key.
pub fn decode(
    number: u32,
    inode: &Inode,
    items: &[Item],
    uuid: &[u8; 16],
    problems: &mut Problems,
) -> Contents {
    let mut contents = Contents::default();
    for pieces in items.chunk_by(are_pieces_of_one) {
        let key = pieces[0].key;
        let index = key % (1 << INDEX_BITS);
        let value = &pieces[0].value;
        let verdict = match (item_type(key), inode.file_type()) {
            (ITEM_EXTENT, FileType::RegularFile) => add_extent(&mut contents, index, value),
            (ITEM_ENTRY, FileType::Directory) => add_entry(&mut contents, index, value, uuid),
            // An inode that is being deleted may have lost any of its pieces.
            (ITEM_SYMLINK, FileType::Symlink) | (ITEM_XATTR, _) if inode.links == 0 => {
                let _ = add_pieces(&mut contents, index, pieces, uuid);
                Ok(())
            }
            (ITEM_SYMLINK, FileType::Symlink) | (ITEM_XATTR, _) => {
                add_pieces(&mut contents, index, pieces, uuid)
            }
            _ => Err("its type does not belong in this inode"),
        };
        if let Err(reason) = verdict {
            problems.add_for(number, format_args!("item {key:#018x}: {reason}"));
        }
    }
    contents
}

fn item_type(key: u64) -> u8 {
    (key >> INDEX_BITS) as u8
}

fn are_pieces_of_one(item: &Item, next: &Item) -> bool {
    matches!(item_type(item.key), ITEM_SYMLINK | ITEM_XATTR)
        && item.key >> PIECE_BITS == next.key >> PIECE_BITS
}

fn add_extent(contents: &mut Contents, file_block: u64, value: &[u8]) -> Verdict {
    let mut extent = Extent::read_from_bytes(value).or(Err("an extent is not 16 bytes long"))?;
    let length = u64::from(extent.length.get());
    if !(1..=MAX_EXTENT_BLOCKS).contains(&length) || file_block + length > MAX_BLOCKS {
        return Err("the extent's length is out of range");
    }
    if let Some((start, before)) = contents.extents.last_key_value()
        && start + u64::from(before.length.get()) > file_block
    {
        return Err("the extent overlaps the one before it");
    }
    let flags = extent.flags.get();
    extent.flags.set(flags & EXTENT_UNWRITTEN);
    contents.extents.insert(file_block, extent);
    (extent.flags == flags)
        .then_some(())
        .ok_or("the extent has unknown flags")
}

fn add_entry(contents: &mut Contents, index: u64, value: &[u8], uuid: &[u8; 16]) -> Verdict {
    let (entry, name) = Entry::read_from_prefix(value).or(Err("the entry is too short"))?;
    if name.contains(&b'/') || name == b"." || name == b".." {
        return Err("the name is a path");
    }
    add_name(&mut contents.entries, index, name, entry, uuid)
}

fn add_pieces(contents: &mut Contents, index: u64, pieces: &[Item], uuid: &[u8; 16]) -> Verdict {
    let mut bytes = Vec::new();
    for piece in pieces {
        // This holds only if no piece before was missing or short.
        if bytes.len() as u64 != piece.key % (1 << PIECE_BITS) * MAX_VALUE as u64 {
            return Err("a piece is missing or short");
        }
        bytes.extend(&piece.value);
    }
    if item_type(pieces[0].key) == ITEM_XATTR {
        return add_attribute(contents, index >> PIECE_BITS, &bytes, uuid);
    }
    if index != 0 || bytes.len() > MAX_SYMLINK || bytes.contains(&0) {
        return Err("the link's target is too long or holds a NUL");
    }
    contents.link_target = bytes;
    Ok(())
}

fn add_attribute(contents: &mut Contents, index: u64, bytes: &[u8], uuid: &[u8; 16]) -> Verdict {
    const WRONG: &str = "the attribute's lengths are wrong";
    let (lengths, rest) = Xattr::read_from_prefix(bytes).or(Err(WRONG))?;
    let (name, value) = rest
        .split_at_checked(lengths.name_length.into())
        .ok_or(WRONG)?;
    if value.len() != usize::from(lengths.value_length) || value.len() > MAX_XATTR_VALUE {
        return Err(WRONG);
    }
    add_name(&mut contents.attributes, index, name, value.to_vec(), uuid)
}

fn add_name<T>(
    names: &mut BTreeMap<Name, T>,
    index: u64,
    name: &[u8],
    value: T,
    uuid: &[u8; 16],
) -> Verdict {
    if !(1..=MAX_NAME).contains(&name.len()) || name.contains(&0) {
        return Err("the name is empty, too long or holds a NUL");
    }
    if names.contains_key(name) {
        return Err("the name appears twice");
    }
    // A name in the wrong place is kept: the new tree will have it in the right one.
    names.insert(name.to_vec(), value);
    let in_place = name_indexes(name, uuid).contains(&index);
    in_place
        .then_some(())
        .ok_or("the key is not the name's hash")
}
