//! Visits the pages that are present, and skips absent subtrees whole.

use std::ops::{ControlFlow, Range};
use std::sync::atomic::Ordering::Acquire;

use super::super::arena::PageId;
use super::super::sync::AtomicU32;
use super::{Tree, children, target};

/// A data page that [`Tree::scan`] met.
pub struct Found {
    pub index: u64,
    pub page: PageId,
    pub shared: bool,
}

impl Tree<'_> {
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
}
