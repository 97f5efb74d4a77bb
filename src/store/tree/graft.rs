//! Makes a range of one tree share the pages of another, whole subtrees at a time.

use std::ops::Range;
use std::sync::atomic::Ordering::{Acquire, SeqCst};

use super::super::arena::{Full, Urgency};
use super::super::sync::AtomicU32;
use super::{Local, OWNED, Subtree, Tree, children, reach, target};

impl Tree<'_> {
    /// `source` is a copy that was once made of this tree, and that nothing writes to.
    pub fn graft(self, local: &mut Local, range: &Range<u64>, source: Tree) -> Result<(), Full> {
        if range.is_empty() {
            return Ok(());
        }
        let wanted = source.root.load(Acquire);
        self.graft_below(local, self.root, self.height, 0, range, wanted)
    }

    /// `wanted` is the source's entry in the place of `slot`.
    fn graft_below(
        self,
        local: &mut Local,
        slot: &AtomicU32,
        level: u32,
        first: u64,
        range: &Range<u64>,
        wanted: u32,
    ) -> Result<(), Full> {
        let wanted = wanted & !OWNED;
        if slot.load(Acquire) == wanted {
            return Ok(());
        }
        if range.start <= first && first + reach(level) <= range.end {
            if let Some(page) = target(wanted) {
                self.arena.add_reference(page);
            }
            if let Some(page) = target(slot.swap(wanted, SeqCst)) {
                local.retired.push(Subtree { page, level });
            }
            return Ok(());
        }
        let node = self.own_node(local, slot, level, Urgency::Reserve)?;
        for child in children(level, first, range) {
            // An entry that is no node holds for all that lies below it.
            let below = |source| self.slot(source, level, child).load(Acquire);
            let wanted = target(wanted).map_or(wanted, below);
            let slot = self.slot(node, level, child);
            self.graft_below(local, slot, level - 1, child, range, wanted)?;
        }
        local.emptied.push(first);
        Ok(())
    }
}
