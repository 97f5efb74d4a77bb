//! What an inode's tree holds, and how that is turned into keys and values.

use std::collections::BTreeMap;
use std::ops::Range;

use siphasher::sip::SipHasher24;
use zerocopy::IntoBytes;

use super::error::{Error, Result};
use super::format::{
    COLLISION_BITS, EXTENT_UNWRITTEN, Entry, Extent, HASH_BITS, INDEX_BITS, ITEM_ENTRY,
    ITEM_EXTENT, ITEM_SYMLINK, ITEM_XATTR, MAX_VALUE, PIECE_BITS, Xattr,
};
use super::tree::Item;

pub type Name = Vec<u8>;

/// Everything here is within the format's limits: whoever adds to it has checked.
#[derive(Default)]
pub struct Contents {
    /// By first file block.
    pub extents: BTreeMap<u64, Extent>,
    pub entries: BTreeMap<Name, Entry>,
    pub link_target: Vec<u8>,
    pub attributes: BTreeMap<Name, Vec<u8>>,
}

impl Contents {
    /// The items, sorted by key.
    pub fn to_items(&self, uuid: &[u8; 16]) -> Result<Vec<Item>> {
        let mut items = Vec::new();
        // Only targets and attributes are long enough to make more than one piece.
        let mut add = |item_type: u8, index: u64, bytes: &[u8]| {
            let keys = (u64::from(item_type) << INDEX_BITS | index)..;
            let pieces = bytes.chunks(MAX_VALUE).map(<[u8]>::to_vec);
            items.extend(keys.zip(pieces).map(|(key, value)| Item { key, value }));
        };
        for (&file_block, extent) in &self.extents {
            add(ITEM_EXTENT, file_block, extent.as_bytes());
        }
        for (index, (name, entry)) in index_names(&self.entries, uuid)? {
            add(ITEM_ENTRY, index, &[entry.as_bytes(), name].concat());
        }
        add(ITEM_SYMLINK, 0, &self.link_target);
        for (index, (name, value)) in index_names(&self.attributes, uuid)? {
            let lengths = Xattr {
                value_length: (value.len() as u16).into(),
                name_length: name.len() as u8,
            };
            let bytes = [lengths.as_bytes(), name, value].concat();
            add(ITEM_XATTR, index << PIECE_BITS, &bytes);
        }
        Ok(items)
    }
}

/// The name indexes that a name may have: those that start with its hash.
pub fn name_indexes(name: &[u8], uuid: &[u8; 16]) -> Range<u64> {
    let hash = SipHasher24::new_with_key(uuid).hash(name) % (1 << HASH_BITS);
    hash << COLLISION_BITS..(hash + 1) << COLLISION_BITS
}

fn index_names<'a, T>(
    names: &'a BTreeMap<Name, T>,
    uuid: &[u8; 16],
) -> Result<BTreeMap<u64, (&'a Name, &'a T)>> {
    let mut indexed = BTreeMap::new();
    for (name, value) in names {
        let index = name_indexes(name, uuid).find(|index| !indexed.contains_key(index));
        let index = index.ok_or_else(|| {
            let name = name.escape_ascii();
            Error::Unsupported(format!("too many names share the hash of \"{name}\""))
        })?;
        indexed.insert(index, (name, value));
    }
    Ok(indexed)
}

impl Extent {
    /// Its blocks on the disk.
    pub fn blocks(&self) -> Range<u64> {
        let start = self.start.get();
        start..start.saturating_add(self.length.get().into())
    }

    pub fn is_written(&self) -> bool {
        self.flags.get() & EXTENT_UNWRITTEN == 0
    }
}
