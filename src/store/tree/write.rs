//! Writes to pages that are absent or shared: own each node on the way down, then the page.
//!
//! Two queues may write different sectors of one such page. Each fills a page of its own and
//! publishes it by compare-and-swap. The loser starts again on the winner's page, so both survive.

use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};

use super::super::arena::{Full, PageId, Urgency};
use super::super::sync::{AtomicU32, lock};
use super::{Local, OWNED, Subtree, Tree, reach, target};

impl<'a> Tree<'a> {
    /// Makes the nodes above `index` this tree's own, and returns [`Self::last_entries`].
    #[inline]
    fn own_path(
        self,
        local: &mut Local,
        index: u64,
        urgency: Urgency,
    ) -> Result<&'a [AtomicU32], Full> {
        let mut node = self.own_node(local, self.root, self.height, urgency)?;
        for level in (2..=self.height).rev() {
            node = self.own_node(local, self.slot(node, level, index), level - 1, urgency)?;
        }
        Ok(&self.arena.node(node)[(index % reach(1)) as usize..])
    }

    /// Has `fill` write from 1 to `limit` whole, adjacent pages for the indexes from `index` on, and
    /// returns how many. Their old bytes do not matter, so a racing write is simply overtaken.
    pub fn write_whole(
        self,
        local: &mut Local,
        index: u64,
        limit: usize,
        fill: impl FnOnce(PageId, usize),
    ) -> Result<usize, Full> {
        let slots = self.own_path(local, index, Urgency::Normal)?;
        let entry = slots[0].load(Acquire);
        if let Some(page) = target(entry).filter(|&page| !self.arena.is_shared(page)) {
            claim(&slots[0], entry);
            if slots[0].load(Acquire) == page | OWNED {
                fill(page, 1);
                return Ok(1);
            }
        }
        let needs_page = |slot: &&AtomicU32| {
            target(slot.load(Acquire)).is_none_or(|page| self.arena.is_shared(page))
        };
        let wanted = 1 + slots[1..]
            .iter()
            .take(limit - 1)
            .take_while(needs_page)
            .count();
        let pages = self
            .arena
            .allocate_run(&mut local.spare, wanted, Urgency::Normal)?;
        fill(pages.start, pages.len());
        for (slot, page) in slots.iter().zip(pages.clone()) {
            local.replaced(slot.swap(page | OWNED, SeqCst), 0);
        }
        Ok(pages.len())
    }

    /// Makes the page at `index` this tree's own and lets `change` write to part of it, perhaps
    /// more than once. A page of the base is first filled by `fill_from_base`.
    pub fn write_part(
        self,
        local: &mut Local,
        index: u64,
        urgency: Urgency,
        fill_from_base: impl Fn(PageId),
        change: impl Fn(PageId),
    ) -> Result<(), Full> {
        let slot = &self.own_path(local, index, urgency)?[0];
        loop {
            let entry = slot.load(Acquire);
            match target(entry) {
                Some(page) if entry & OWNED != 0 => {
                    change(page);
                    return Ok(());
                }
                Some(page) if !self.arena.is_shared(page) => claim(slot, entry),
                old => {
                    let page = self.arena.allocate(&mut local.spare, urgency)?;
                    if self.shows_base(entry, index) {
                        fill_from_base(page);
                    } else {
                        self.arena.fill(page, old);
                    }
                    change(page);
                    if publish(local, slot, entry, Subtree { page, level: 0 }) {
                        return Ok(());
                    }
                }
            }
        }
    }

    /// Returns the node of `level` in `slot`, after creating, copying or claiming it if need be.
    #[inline]
    pub(super) fn own_node(
        self,
        local: &mut Local,
        slot: &AtomicU32,
        level: u32,
        urgency: Urgency,
    ) -> Result<PageId, Full> {
        loop {
            let entry = slot.load(Acquire);
            if entry & OWNED != 0 {
                return Ok(entry & !OWNED);
            }
            let _one_at_a_time = lock(self.node_lock);
            if slot.load(Acquire) == entry {
                self.replace_node(local, slot, entry, level, urgency)?;
            }
        }
    }

    #[cold]
    fn replace_node(
        self,
        local: &mut Local,
        slot: &AtomicU32,
        entry: u32,
        level: u32,
        urgency: Urgency,
    ) -> Result<(), Full> {
        let old = target(entry);
        if let Some(node) = old.filter(|&node| !self.arena.is_shared(node)) {
            // Its other holders are gone, but copies that they made may still share its children.
            for child in self.arena.node(node) {
                child.store(child.load(Relaxed) & !OWNED, Relaxed);
            }
            claim(slot, entry);
            return Ok(());
        }
        let page = self.arena.allocate(&mut local.spare, urgency)?;
        let copies = self.arena.node(page);
        match old {
            Some(old) => {
                for (copy, child) in copies.iter().zip(self.arena.node(old)) {
                    let child = child.load(Acquire) & !OWNED;
                    if let Some(child) = target(child) {
                        self.arena.add_reference(child);
                    }
                    copy.store(child, Relaxed);
                }
            }
            // The mark goes on holding for all that lies below.
            None => {
                for copy in copies {
                    copy.store(entry, Relaxed);
                }
            }
        }
        publish(local, slot, entry, Subtree { page, level });
        Ok(())
    }
}

impl Local {
    /// Notes that a new page of `level` has taken the place of `entry`.
    #[inline]
    fn replaced(&mut self, entry: u32, level: u32) {
        match target(entry) {
            Some(page) => {
                self.retired.push(Subtree { page, level });
                self.tally.copied += 1;
            }
            None => self.tally.allocated += 1,
        }
    }
}

/// Marks `entry`, whose page has no other holder, as `OWNED`, unless the slot has moved on.
fn claim(slot: &AtomicU32, entry: u32) {
    let _ = slot.compare_exchange(entry, entry | OWNED, SeqCst, Relaxed);
}

/// Puts `new` in place of `entry` if that is still in `slot`, and retires whichever is left over.
fn publish(local: &mut Local, slot: &AtomicU32, entry: u32, new: Subtree) -> bool {
    if slot
        .compare_exchange(entry, new.page | OWNED, SeqCst, Relaxed)
        .is_err()
    {
        local.retired.push(new);
        return false;
    }
    local.replaced(entry, new.level);
    true
}
