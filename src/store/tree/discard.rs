//! Drops ranges of pages, and the nodes that are left empty.

use std::ops::Range;
use std::sync::atomic::Ordering::{Acquire, Release, SeqCst};

use super::super::arena::{Full, PageId, Urgency};
use super::super::sync::AtomicU32;
use super::{ABSENT, Local, OWNED, Subtree, Tree, ZEROS, children, reach, target};

/// What a range reads as once its pages are dropped.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Leave {
    Zeros,
    /// Zeros too, where there is no base.
    Base,
}

impl Tree<'_> {
    /// Drops the pages of `range`, whole subtrees at a time.
    pub fn discard(self, local: &mut Local, range: &Range<u64>, leave: Leave) -> Result<(), Full> {
        if range.is_empty() {
            return Ok(());
        }
        self.discard_below(local, self.root, self.height, 0, range, leave)
    }

    fn discard_below(
        self,
        local: &mut Local,
        slot: &AtomicU32,
        level: u32,
        first: u64,
        range: &Range<u64>,
        leave: Leave,
    ) -> Result<(), Full> {
        let hides_base = leave == Leave::Zeros && first < self.base_pages;
        let mark = if hides_base { ZEROS } else { ABSENT };
        if self.means(slot.load(Acquire), mark, first) {
            return Ok(());
        }
        let is_covered = range.start <= first && first + reach(level) <= range.end;
        if is_covered && self.may_hold(mark, level) {
            if let Some(page) = target(slot.swap(mark, SeqCst)) {
                local.retired.push(Subtree { page, level });
            }
            return Ok(());
        }
        let node = self.own_node(local, slot, level, Urgency::Reserve)?;
        for child in children(level, first, range) {
            let slot = self.slot(node, level, child);
            self.discard_below(local, slot, level - 1, child, range, leave)?;
        }
        if self.mark_for(node, level, first).is_some() {
            local.emptied.push(first);
        }
        Ok(())
    }

    /// Whether `entry`, for the indexes from `first` on, reads as `mark` would.
    fn means(self, entry: u32, mark: u32, first: u64) -> bool {
        entry == mark || (target(entry).is_none() && first >= self.base_pages)
    }

    /// A root is never `ZEROS`, so that a tree's contents are always one page or none.
    fn may_hold(self, mark: u32, level: u32) -> bool {
        mark == ABSENT || level < self.height
    }

    /// The mark that can take the place of `node`, a page of `level` that starts at `first`.
    fn mark_for(self, node: PageId, level: u32, first: u64) -> Option<u32> {
        let entries = self.arena.node(node);
        let is_zeros = first < self.base_pages && entries[0].load(SeqCst) == ZEROS;
        let mark = if is_zeros { ZEROS } else { ABSENT };
        let mut children = entries
            .iter()
            .zip((first..).step_by(reach(level - 1) as usize));
        let is_uniform = children.all(|(entry, child)| self.means(entry.load(SeqCst), mark, child));
        (is_uniform && self.may_hold(mark, level)).then_some(mark)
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
        if let Some(mark) = self.mark_for(page, level, index - index % reach(level)) {
            slot.store(mark, Release);
            retired.push(Subtree { page, level });
        }
    }
}
