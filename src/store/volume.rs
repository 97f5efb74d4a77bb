//! A volume: one tree, with the locks that its workers hold. Disks, snapshots and the frozen views
//! that exports read are all volumes.
//!
//! A worker holds a [`Handle`] for its life and an [`Access`] for each batch. A thread that holds
//! an `Access` must not call anything that pauses, on any volume.

use std::ops::{ControlFlow, Range};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::arena::{Arena, Full, PAGE_SIZE, PageId, Urgency};
use super::batch_lock::{BatchLock, BatchLocks};
use super::catalog::{Listing, Record};
use super::free::PageSet;
use super::sync::{AtomicBool, AtomicU32, Mutex, MutexGuard, lock};
use super::tree::{self, Found, Local, Need, Subtree, Tally, Tree};
use super::{Error, Store};
use crate::memory::Span;
use crate::memory::cpu;

const PAGE: u64 = PAGE_SIZE as u64;

/// The part of a volume that the reclaimer also sees.
pub struct Core {
    /// Where a listed volume keeps its root. Any other has it in `own_root`.
    record: Option<Record>,
    own_root: AtomicU32,
    height: u32,
    node_lock: Mutex<()>,
    batch_locks: BatchLocks<Local>,
    /// Some worker holds retired pages.
    has_retired: AtomicBool,
}

impl Core {
    #[inline]
    fn tree<'a>(&'a self, arena: &'a Arena) -> Tree<'a> {
        Tree {
            arena,
            root: self
                .record
                .map_or(&self.own_root, |record| record.root(arena)),
            height: self.height,
            node_lock: &self.node_lock,
        }
    }

    pub fn has_retired(&self) -> bool {
        self.has_retired.load(SeqCst)
    }

    /// Pauses the workers for a moment, and takes what they retired and their spare pages.
    pub fn take_retired(&self, arena: &Arena, retired: &mut Vec<Subtree>, spare: &mut PageSet) {
        self.batch_locks.pause(|workers| {
            self.has_retired.store(false, SeqCst);
            for local in workers {
                retired.append(&mut local.retired);
                spare.insert_group(std::mem::take(&mut local.spare));
                for index in local.emptied.drain(..) {
                    self.tree(arena).prune(index, retired);
                }
            }
        });
    }
}

pub struct Volume {
    store: Arc<Store>,
    core: Arc<Core>,
    /// A listed volume stays in the catalog when it is dropped, unless this is set.
    unlisted: Mutex<bool>,
}

impl Volume {
    /// Makes an empty volume that a restart finds again under `listing`.
    pub fn blank(store: &Arc<Store>, listing: &Listing) -> Result<Self, Error> {
        Self::listed(store, listing, || None)
    }

    /// Makes an empty volume of `size` bytes that ends with this process.
    pub fn scratch(store: &Arc<Store>, size: u64) -> Self {
        Self::new(store, None, tree::height_for(size))
    }

    pub(super) fn adopt(store: &Arc<Store>, record: Record) -> Self {
        Self::new(store, Some(record), tree::height_for(store.size))
    }

    fn new(store: &Arc<Store>, record: Option<Record>, height: u32) -> Self {
        let core = Arc::new(Core {
            record,
            own_root: AtomicU32::new(0),
            height,
            node_lock: Mutex::new(()),
            batch_locks: BatchLocks::new(),
            has_retired: AtomicBool::new(false),
        });
        Self {
            store: store.clone(),
            core,
            unlisted: Mutex::new(record.is_none()),
        }
    }

    fn listed(
        store: &Arc<Store>,
        listing: &Listing,
        contents: impl FnOnce() -> Option<Subtree>,
    ) -> Result<Self, Error> {
        let record = store.with_room(|| store.catalog.create(&store.arena, listing))?;
        let volume = Self::adopt(store, record);
        store.reclaimer.release(volume.tree().replace(contents()));
        record.publish(&store.arena);
        Ok(volume)
    }

    #[inline]
    fn tree(&self) -> Tree<'_> {
        self.core.tree(&self.store.arena)
    }

    fn share(&self) -> Option<Subtree> {
        self.core.batch_locks.pause(|workers| {
            // Once shared, an empty node could no longer be pruned.
            for local in workers {
                let Local {
                    emptied, retired, ..
                } = &mut **local;
                for index in emptied.drain(..) {
                    self.tree().prune(index, retired);
                }
            }
            self.tree().share()
        })
    }

    /// Makes a listed copy of this instant. It shares every page, so the size does not matter.
    pub fn copy(&self, listing: &Listing) -> Result<Self, Error> {
        Self::listed(&self.store, listing, || self.share())
    }

    /// As [`Self::copy`], but the copy ends with this process.
    pub fn scratch_copy(&self) -> Self {
        let copy = Self::new(&self.store, None, self.core.height);
        copy.restore(self);
        copy
    }

    /// Replaces the contents with those of `source`, at one instant.
    pub fn restore(&self, source: &Self) {
        self.replace(source.share());
    }

    fn replace(&self, contents: Option<Subtree>) {
        let old = self
            .core
            .batch_locks
            .pause(|_| self.tree().replace(contents));
        self.store.reclaimer.release(old);
    }

    /// Takes the volume out of the catalog. Its pages are freed when it is dropped.
    pub fn unlist(&self) {
        let was_unlisted = std::mem::replace(&mut *lock(&self.unlisted), true);
        if let Some(record) = self.core.record.filter(|_| !was_unlisted) {
            self.store.catalog.remove(&self.store.arena, record);
        }
    }

    /// The number that [`Listing::owner`] uses for this volume.
    pub fn id(&self) -> u64 {
        self.core.record.map_or(0, |record| record.id)
    }

    /// Returns once every batch that has begun has ended.
    pub fn wait_for_batches(&self) {
        self.core.batch_locks.pause(|_| ());
    }

    /// A right to begin batches, for one thread at a time.
    pub fn handle(self: &Arc<Self>) -> Handle {
        self.store.reclaimer.watch(&self.core);
        Handle {
            batch_lock: self.core.batch_locks.join(),
            volume: self.clone(),
        }
    }
}

impl Drop for Volume {
    fn drop(&mut self) {
        self.store.reclaimer.forget(&self.core);
        if *lock(&self.unlisted) {
            self.replace(None);
            let record = self.core.record.map(|record| record.page);
            self.store
                .reclaimer
                .release(record.map(|page| Subtree { page, level: 0 }));
        }
    }
}

/// One worker's way into a volume.
pub struct Handle {
    batch_lock: Arc<BatchLock<Local>>,
    volume: Arc<Volume>,
}

impl Handle {
    /// Begins a batch.
    #[inline]
    pub fn access(&self) -> Access<'_> {
        Access {
            local: self.volume.core.batch_locks.enter(&self.batch_lock),
            tree: self.volume.tree(),
            volume: &self.volume,
        }
    }

    pub fn volume(&self) -> &Volume {
        &self.volume
    }
}

/// A batch: while it lasts, no page that it finds is freed and no snapshot is taken.
pub struct Access<'a> {
    local: MutexGuard<'a, Local>,
    tree: Tree<'a>,
    volume: &'a Volume,
}

impl<'a> Access<'a> {
    /// The page at `index`, if it is there and meets the `need`. An absent page reads as zeros.
    #[inline(always)]
    pub fn page(&self, index: u64, need: Need) -> Option<Span<'a>> {
        Some(self.tree.arena.bytes(self.tree.find(index, need)?))
    }

    /// Starts loading, for the first few `indexes`, the entry that is least likely to be cached.
    #[inline]
    pub fn prefetch(&self, indexes: impl Iterator<Item = u64>) {
        let mut entries = [self.tree.root.as_ptr(); 16];
        for (entry, index) in entries.iter_mut().zip(indexes) {
            if let Some(found) = self.tree.last_entries(index) {
                *entry = found[0].as_ptr();
            }
        }
        for entry in entries.iter() {
            cpu::prefetch(entry.cast());
        }
    }

    /// As [`Self::page`], with those after it that lie side by side in memory: `limit` at most.
    pub fn run(&self, index: u64, limit: usize, need: Need) -> Option<Span<'a>> {
        let (first, count) = self.tree.run(index, limit, need)?;
        Some(self.tree.arena.run(first, count))
    }

    /// Has `fill` write the disk from byte `offset` of the page at `index` on, although that page
    /// may be absent or shared. It writes some of the next `len` bytes: either part of that page,
    /// or whole pages. Returns how many bytes.
    #[inline]
    pub fn write(
        &mut self,
        index: u64,
        offset: usize,
        len: usize,
        mut fill: impl FnMut(Span),
    ) -> Result<usize, Full> {
        let (tree, arena) = (self.tree, self.tree.arena);
        if offset == 0 && len >= PAGE_SIZE {
            let fill = |first, count| fill(arena.run(first, count));
            return Ok(
                tree.write_whole(&mut self.local, index, len / PAGE_SIZE, fill)? * PAGE_SIZE,
            );
        }
        let len = len.min(PAGE_SIZE - offset);
        let change = |page| fill(arena.bytes(page).slice(offset, len));
        tree.write_part(&mut self.local, index, Urgency::Normal, change)?;
        Ok(len)
    }

    /// Makes `bytes` read as zeros, and drops the pages that lie wholly inside.
    pub fn zero(&mut self, mut bytes: Range<u64>) -> Result<(), Full> {
        if bytes.end == self.volume.store.size && !bytes.is_empty() {
            // The rest of a last, partial page is not part of the disk.
            bytes.end = bytes.end.next_multiple_of(PAGE);
        }
        let whole = bytes.start.div_ceil(PAGE)..bytes.end / PAGE;
        self.tree.discard(&mut self.local, &whole)?;
        let head_end = bytes.end.min(whole.start * PAGE);
        self.zero_part(bytes.start..head_end)?;
        self.zero_part(head_end.max(whole.end * PAGE)..bytes.end)
    }

    /// Zeros `bytes`, which lie in one page.
    fn zero_part(&mut self, bytes: Range<u64>) -> Result<(), Full> {
        let index = bytes.start / PAGE;
        if bytes.is_empty() || self.page(index, Need::Any).is_none() {
            return Ok(());
        }
        let arena = self.tree.arena;
        let (offset, len) = (
            (bytes.start % PAGE) as usize,
            (bytes.end - bytes.start) as usize,
        );
        let change = |page: PageId| arena.bytes(page).slice(offset, len).zero();
        self.tree
            .write_part(&mut self.local, index, Urgency::Reserve, change)
    }

    /// Overwrites with zeros the pages wholly inside `bytes` that no other volume holds.
    pub fn scrub(&self, bytes: Range<u64>) {
        let whole = bytes.start.div_ceil(PAGE)..bytes.end / PAGE;
        let _ = self.tree.scan(&whole, &mut |found| {
            if !found.shared {
                self.tree.arena.fill(found.page, None);
            }
            ControlFlow::<()>::Continue(())
        });
    }

    /// Calls `visit(index, shared)` for each page present in `pages`, ascending, until it breaks.
    pub fn scan<B>(
        &self,
        pages: Range<u64>,
        mut visit: impl FnMut(u64, bool) -> ControlFlow<B>,
    ) -> Option<B> {
        if pages.is_empty() {
            return None;
        }
        let mut visit = |found: Found| visit(found.index, found.shared);
        self.tree.scan(&pages, &mut visit).break_value()
    }

    /// The pages that this handle has added so far.
    pub fn tally(&self) -> Tally {
        self.local.tally
    }
}

impl Drop for Access<'_> {
    #[inline]
    fn drop(&mut self) {
        let has_retired = &self.volume.core.has_retired;
        let littered = !self.local.retired.is_empty() || !self.local.emptied.is_empty();
        if littered && !has_retired.load(Relaxed) {
            has_retired.store(true, SeqCst);
            self.volume.store.reclaimer.wake();
        }
    }
}
