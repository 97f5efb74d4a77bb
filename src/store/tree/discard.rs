//! Drops ranges of pages, and the nodes that are left empty.

use std::ops::Range;
use std::sync::atomic::Ordering::{Acquire, Release, SeqCst};

use super::super::arena::{Full, PageId, Urgency};
use super::super::sync::AtomicU32;
use super::{Local, OWNED, Subtree, Tree, children, reach, target};

impl Tree<'_> {
    /// Drops the pages of `range`, whole subtrees at a time.
    pub fn discard(self, local: &mut Local, range: &Range<u64>) -> Result<(), Full> {
        self.discard_below(local, self.root, self.height, 0, range)
    }

    fn discard_below(
        self,
        local: &mut Local,
        slot: &AtomicU32,
        level: u32,
        first: u64,
        range: &Range<u64>,
    ) -> Result<(), Full> {
        if range.is_empty() || slot.load(Acquire) == 0 {
            return Ok(());
        }
        if range.start <= first && first + reach(level) <= range.end {
            let dropped = target(slot.swap(0, SeqCst));
            local
                .retired
                .extend(dropped.map(|page| Subtree { page, level }));
            return Ok(());
        }
        let node = self.own_node(local, slot, level, Urgency::Reserve)?;
        for child in children(level, first, range) {
            self.discard_below(
                local,
                self.slot(node, level, child),
                level - 1,
                child,
                range,
            )?;
        }
        if self.is_empty(node) {
            local.emptied.push(first);
        }
        Ok(())
    }

    fn is_empty(self, node: PageId) -> bool {
        self.arena
            .node(node)
            .iter()
            .all(|entry| entry.load(SeqCst) == 0)
    }

    /// In a pause: retires the empty nodes on the path to `index`. Outside one, a write could be
    /// about to fill them.
    pub fn prune(self, index: u64, retired: &mut Vec<Subtree>) {
        self.prune_below(self.root, self.height, index, retired);
    }

    fn prune_below(self, slot: &AtomicU32, level: u32, index: u64, retired: &mut Vec<Subtree>) {
        let entry = slot.load(Acquire);
        if level == 0 || entry & OWNED == 0 {
            return;
        }
        let page = entry & !OWNED;
        self.prune_below(self.slot(page, level, index), level - 1, index, retired);
        if self.is_empty(page) {
            slot.store(0, Release);
            retired.push(Subtree { page, level });
        }
    }
}
