//! Reads an inode's tree and salvages its items.
//!
//! It ends on any input: levels fall on the way down, and a block is read as a node only once.
//! The items come out in strictly rising order, whatever the nodes say.

use std::ops::RangeInclusive;

use zerocopy::FromBytes;

use super::problems::Problems;
use crate::tinyfs::device::Blocks;
use crate::tinyfs::error::Result;
use crate::tinyfs::format::{KIND_NODE, MAX_LEVEL, MAX_VALUE, Node, Slot};
use crate::tinyfs::space::Space;
use crate::tinyfs::tree::Item;

pub struct Walk<'a> {
    pub device: &'a dyn Blocks,
    /// The blocks that files have claimed so far.
    pub claimed: &'a mut Space,
    pub problems: &'a mut Problems,
    pub owner: u32,
}

/// What a walk found.
#[derive(Default)]
pub struct Salvage {
    pub items: Vec<Item>,
    pub nodes: Vec<u64>,
}

impl Walk<'_> {
    pub fn read_tree(mut self, root: &[u8]) -> Result<Salvage> {
        let mut salvage = Salvage::default();
        let node = header(root);
        if node.owner != self.owner {
            self.problem(format_args!("its root has the owner {}", node.owner));
        }
        if node.level > MAX_LEVEL {
            self.problem(format_args!("its root has level {}", node.level));
        } else if node.level > 0 || node.count > 0 {
            self.visit(root, 0..=u64::MAX, &mut salvage)?;
        }
        Ok(salvage)
    }

    fn visit(&mut self, bytes: &[u8], keys: RangeInclusive<u64>, out: &mut Salvage) -> Result<()> {
        let level = header(bytes).level.get();
        let mut items = self.unpack(bytes);
        if let Some(first) = items.first_mut().filter(|_| level > 0) {
            if first.key != 0 {
                self.problem("the first key of an inner node is not 0");
            }
            first.key = *keys.start();
        }
        self.keep_ordered(&mut items, &keys);
        if level == 0 {
            out.items.append(&mut items);
            return Ok(());
        }
        for (index, child) in items.iter().enumerate() {
            let last = items
                .get(index + 1)
                .map_or(*keys.end(), |next| next.key - 1);
            match u64::read_from_bytes(&child.value).map(u64::from_le) {
                Ok(home) => self.visit_block(home, level - 1, child.key..=last, out)?,
                Err(_) => self.problem("a child's block number is not 8 bytes long"),
            }
        }
        Ok(())
    }

    fn visit_block(
        &mut self,
        home: u64,
        level: u16,
        keys: RangeInclusive<u64>,
        out: &mut Salvage,
    ) -> Result<()> {
        if !self.claimed.covers(home) {
            self.problem(format_args!("node {home} lies outside the data area"));
            return Ok(());
        }
        let block = self.device.read(home)?;
        let node = header(&block.body);
        if !block.claims_to_be(KIND_NODE, home) || node.owner != self.owner || node.level != level {
            self.problem(format_args!(
                "block {home} is not its node of level {level}"
            ));
        } else if !self.claimed.claim(home..home + 1) {
            self.problem(format_args!("node {home} is in its tree twice"));
        } else {
            // The header shows that this is the right block, so most of it is likely to be right.
            if !block.checksum_is_right() {
                self.problem(format_args!("the checksum of node {home} is wrong"));
            }
            out.nodes.push(home);
            self.visit(&block.body, keys, out)?;
        }
        Ok(())
    }

    /// The items of one node, up to the first slot that makes no sense.
    fn unpack(&mut self, bytes: &[u8]) -> Vec<Item> {
        let count = usize::from(header(bytes).count);
        let slots = bytes[size_of::<Node>()..].chunks_exact(size_of::<Slot>());
        let mut items = Vec::new();
        let (mut slots_end, mut value_end) = (size_of::<Node>(), bytes.len());
        for slot in slots.take(count).flat_map(Slot::read_from_bytes) {
            slots_end += size_of::<Slot>();
            let value = bytes.len().saturating_sub(slot.offset.into())..value_end;
            if value.start < slots_end || !(1..=MAX_VALUE).contains(&value.len()) {
                break;
            }
            value_end = value.start;
            items.push(Item {
                key: slot.key.get(),
                value: bytes[value].to_vec(),
            });
        }
        if count == 0 {
            self.problem("a node is empty");
        } else if items.len() < count {
            let sound = items.len();
            self.problem(format_args!(
                "only {sound} of a node's {count} slots are sound"
            ));
        }
        items
    }

    fn keep_ordered(&mut self, items: &mut Vec<Item>, keys: &RangeInclusive<u64>) {
        if !items.is_sorted_by(|item, next| item.key < next.key) {
            self.problem("the keys of a node do not rise");
            items.sort_by_key(|item| item.key);
            items.dedup_by_key(|item| item.key);
        }
        for stray in items.extract_if(.., |item| !keys.contains(&item.key)) {
            self.problem(format_args!(
                "key {:#x} is outside its node's range",
                stray.key
            ));
        }
    }

    fn problem(&mut self, problem: impl std::fmt::Display) {
        self.problems.add_for(self.owner, problem);
    }
}

pub fn header(node: &[u8]) -> Node {
    let (header, _) = Node::read_from_prefix(node).expect("nodes are larger than their header");
    header
}
