//! The copy-on-write radix tree: from a page's index on the disk to a page of the arena.
//!
//! A node is a page of 1,024 entries, and each level resolves ten bits of the index. An entry is
//! zero (nothing below: reads as zeros) or a page number, with the `OWNED` bit if nothing else
//! points to that page. Level 0 is the data.
//!
//! - A page may be changed in place only if every entry on its path is `OWNED`. The bits inside
//!   a shared node mean nothing, so clearing the root's bit shares the whole tree.
//! - A new page is filled, then published by one compare-and-swap. The loser of a race starts
//!   again, so two writes to different sectors of one absent or shared page both survive.
//! - A reference is never dropped here, only *retired*. It is dropped after the next pause, when
//!   no worker can still be on its way through it.

use std::ops::{ControlFlow, Range};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

use super::arena::{Arena, Full, NODE_BITS, PAGE_SIZE, PageId, Spare, Urgency};
use super::sync::{AtomicU32, Mutex, lock};

const OWNED: u32 = 1 << 31;

/// The page that an entry points to.
#[inline]
pub fn target(entry: u32) -> Option<PageId> {
    (entry != 0).then_some(entry & !OWNED)
}

/// The levels of nodes that a disk of `size` bytes needs.
pub fn height_for(size: u64) -> u32 {
    let last_page = size.saturating_sub(1) / PAGE_SIZE as u64;
    last_page.max(1).ilog2() / NODE_BITS + 1
}

/// The data pages and nodes of a disk of `size` bytes with no hole.
pub fn pages_when_full(size: u64) -> u64 {
    let pages = size.div_ceil(PAGE_SIZE as u64);
    (0..=height_for(size))
        .map(|level| pages.div_ceil(reach(level)))
        .sum()
}

/// How many data pages lie below a page of `level`.
fn reach(level: u32) -> u64 {
    1 << (level * NODE_BITS)
}

/// What a page is looked up for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Need {
    /// To read it.
    Any,
    /// To change it in place.
    Owned,
}

/// One counted reference to a page and all below it.
#[must_use]
pub struct Subtree {
    pub page: PageId,
    pub level: u32,
}

impl Subtree {
    /// Drops the reference, and calls `free` for each page that thereby loses its last.
    pub fn release(self, arena: &Arena, free: &mut impl FnMut(PageId)) {
        if !arena.drop_reference(self.page) {
            return;
        }
        if let Some(level) = self.level.checked_sub(1) {
            let entries = arena.node(self.page).iter();
            for page in entries.filter_map(|entry| target(entry.load(Acquire))) {
                Self { page, level }.release(arena, free);
            }
        }
        free(self.page);
    }
}

/// Pages, of data and of index, that a worker has added to trees.
#[derive(Clone, Copy, Default)]
pub struct Tally {
    /// In place of nothing.
    pub allocated: u64,
    /// In place of a shared page.
    pub copied: u64,
}

/// What one worker keeps to itself between pauses.
#[derive(Default)]
pub struct Local {
    pub spare: Spare,
    pub retired: Vec<Subtree>,
    /// Page indexes on whose path a discard left a node empty.
    pub emptied: Vec<u64>,
    pub tally: Tally,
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

/// A data page that [`Tree::scan`] met.
pub struct Found {
    pub index: u64,
    pub page: PageId,
    pub shared: bool,
}

#[derive(Clone, Copy)]
pub struct Tree<'a> {
    pub arena: &'a Arena,
    pub root: &'a AtomicU32,
    pub height: u32,
    /// Held to make a node `OWNED`, which happens once for each 4 MiB at most.
    pub node_lock: &'a Mutex<()>,
}

impl<'a> Tree<'a> {
    /// The entry for `index` in `node`, which is a page of `level`.
    #[inline]
    fn slot(self, node: PageId, level: u32, index: u64) -> &'a AtomicU32 {
        self.arena.entry(node, ((index >> ((level - 1) * NODE_BITS)) % reach(1)) as usize)
    }

    /// The page that holds `index`, if there is one and it meets the `need`.
    #[inline(always)]
    pub fn find(self, index: u64, need: Need) -> Option<PageId> {
        let mut entry = self.root.load(Acquire);
        let mut owned = entry;
        for level in (1..=self.height).rev() {
            entry = self.slot(target(entry)?, level, index).load(Acquire);
            owned &= entry;
        }
        target(entry).filter(|_| need == Need::Any || owned & OWNED != 0)
    }

    /// The entries from that of `index` to the end of its lowest node, found without loading them.
    #[inline(always)]
    pub fn last_entries(self, index: u64) -> Option<&'a [AtomicU32]> {
        let mut node = target(self.root.load(Acquire))?;
        for level in (2..=self.height).rev() {
            node = target(self.slot(node, level, index).load(Acquire))?;
        }
        Some(&self.arena.node(node)[(index % reach(1)) as usize..])
    }

    /// As [`Self::find`], and how many adjacent pages hold the indexes from there on: `limit` at most.
    pub fn run(self, index: u64, limit: usize, need: Need) -> Option<(PageId, usize)> {
        let first = self.find(index, need)?;
        let ignored = if need == Need::Any { OWNED } else { 0 };
        let entries = self.last_entries(index)?.iter().take(limit).zip(first..);
        let adjacent =
            |&(entry, page): &(&AtomicU32, PageId)| entry.load(Acquire) | ignored == page | OWNED;
        Some((first, entries.take_while(adjacent).count()))
    }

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
    /// more than once.
    pub fn write_part(
        self,
        local: &mut Local,
        index: u64,
        urgency: Urgency,
        mut change: impl FnMut(PageId),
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
                    self.arena.fill(page, old);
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
    fn own_node(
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
        for (position, copy) in self.arena.node(page).iter().enumerate() {
            let child = old.and_then(|old| target(self.arena.node(old)[position].load(Acquire)));
            child.inspect(|&child| self.arena.add_reference(child));
            copy.store(child.unwrap_or(0), Relaxed);
        }
        publish(local, slot, entry, Subtree { page, level });
        Ok(())
    }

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
            (local.retired).extend(dropped.map(|page| Subtree { page, level }));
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
        (self.arena.node(node).iter()).all(|entry| entry.load(SeqCst) == 0)
    }

    /// Calls `visit` for each data page in `range`, ascending, until it breaks.
    pub fn scan<B>(
        self,
        range: &Range<u64>,
        visit: &mut impl FnMut(Found) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        self.scan_below(self.root, self.height, 0, false, range, visit)
    }

    fn scan_below<B>(
        self,
        slot: &AtomicU32,
        level: u32,
        index: u64,
        shared: bool,
        range: &Range<u64>,
        visit: &mut impl FnMut(Found) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        let Some(page) = target(slot.load(Acquire)) else {
            return ControlFlow::Continue(());
        };
        let shared = shared || self.arena.is_shared(page);
        if level == 0 {
            return visit(Found {
                index,
                page,
                shared,
            });
        }
        children(level, index, range).try_for_each(|child| {
            self.scan_below(
                self.slot(page, level, child),
                level - 1,
                child,
                shared,
                range,
                visit,
            )
        })
    }

    /// In a pause: returns a new reference to everything in the tree.
    pub fn share(self) -> Option<Subtree> {
        let page = disown(self.root)?;
        self.arena.add_reference(page);
        let level = self.height;
        Some(Subtree { page, level })
    }

    /// In a pause: puts `contents` in the tree and returns what was there.
    pub fn replace(self, contents: Option<Subtree>) -> Option<Subtree> {
        let entry = contents.map_or(0, |subtree| subtree.page);
        let level = self.height;
        target(self.root.swap(entry, SeqCst)).map(|page| Subtree { page, level })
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

/// The first index of each child that meets `range`, for the node of `level` that starts at `first`.
fn children(level: u32, first: u64, range: &Range<u64>) -> impl Iterator<Item = u64> + use<> {
    let step = reach(level - 1);
    let (start, end) = (range.start.max(first), range.end.min(first + reach(level)));
    (start / step..end.div_ceil(step)).map(move |child| child * step)
}

/// Makes the next write below `slot` look at the reference counts. Returns the page in `slot`.
pub fn disown(slot: &AtomicU32) -> Option<PageId> {
    target(slot.fetch_and(!OWNED, SeqCst))
}

/// Marks `entry`, whose page has no other holder, as `OWNED`, unless the slot has moved on.
fn claim(slot: &AtomicU32, entry: u32) {
    let _ = slot.compare_exchange(entry, entry | OWNED, SeqCst, Relaxed);
}

/// Puts `new` in place of `entry` if that is still in `slot`, and retires whichever is left over.
fn publish(local: &mut Local, slot: &AtomicU32, entry: u32, new: Subtree) -> bool {
    if (slot.compare_exchange(entry, new.page | OWNED, SeqCst, Relaxed)).is_err() {
        local.retired.push(new);
        return false;
    }
    local.replaced(entry, new.level);
    true
}
