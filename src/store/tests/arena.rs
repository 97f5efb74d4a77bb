//! An arena for loom: a few pages of two words, each used once, so that a use after free shows.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};

use super::sync::AtomicU32;
pub use crate::store::arena::{Full, PageId, Spare, Urgency};

pub const NODE_BITS: u32 = 1;
pub const PAGE_SIZE: usize = 8;
const PAGES: usize = 14;

pub struct Arena {
    pages: [[AtomicU32; 2]; PAGES],
    sharers: [AtomicU32; PAGES],
    /// The test's own bookkeeping, which loom need not explore: whether each page is allocated.
    live: std::sync::Mutex<Vec<bool>>,
}

impl Arena {
    pub fn new() -> Self {
        Self {
            pages: std::array::from_fn(|_| [0xbad, 0xbad].map(AtomicU32::new)),
            sharers: std::array::from_fn(|_| AtomicU32::new(0)),
            live: std::sync::Mutex::new(vec![false; 2]),
        }
    }

    pub fn node(&self, page: PageId) -> &[AtomicU32] {
        assert!(self.live.lock().unwrap()[page as usize], "use after free");
        &self.pages[page as usize]
    }

    pub fn entry(&self, page: PageId, position: usize) -> &AtomicU32 {
        &self.node(page)[position]
    }

    pub fn fill(&self, page: PageId, source: Option<PageId>) {
        for (index, word) in self.node(page).iter().enumerate() {
            word.store(
                source.map_or(0, |source| self.node(source)[index].load(Relaxed)),
                Relaxed,
            );
        }
    }

    pub fn is_shared(&self, page: PageId) -> bool {
        self.sharers[page as usize].load(Acquire) != 0
    }

    pub fn add_reference(&self, page: PageId) {
        self.sharers[page as usize].fetch_add(1, Relaxed);
    }

    pub fn drop_reference(&self, page: PageId) -> bool {
        let sharers = &self.sharers[page as usize];
        sharers
            .fetch_update(AcqRel, Acquire, |count| count.checked_sub(1))
            .is_err()
    }

    pub fn allocate(&self, _: &mut Spare, _: Urgency) -> Result<PageId, Full> {
        let mut live = self.live.lock().unwrap();
        live.push(true);
        Ok(live.len() as PageId - 1)
    }

    pub fn allocate_run(
        &self,
        spare: &mut Spare,
        _: usize,
        urgency: Urgency,
    ) -> Result<std::ops::Range<PageId>, Full> {
        self.allocate(spare, urgency).map(|page| page..page + 1)
    }

    pub fn free(&self, page: PageId) {
        let was_live = std::mem::take(&mut self.live.lock().unwrap()[page as usize]);
        assert!(was_live, "double free");
    }

    pub fn in_use(&self) -> usize {
        self.live
            .lock()
            .unwrap()
            .iter()
            .filter(|&&live| live)
            .count()
    }
}
