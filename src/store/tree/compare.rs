//! Tells what each range of a tree holds, and where it differs from another tree.
//!
//! Two trees share every subtree that neither has written to, so the walk skips those whole. Its
//! cost follows the difference and not the size of the disk.

use std::ops::{ControlFlow, Range};
use std::sync::atomic::Ordering::Acquire;

use super::{ABSENT, OWNED, Tree, ZEROS, children, reach, target};

/// Where the bytes of a range come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Pages of the arena.
    Data,
    Zeros,
    Base,
}

/// What [`Tree::extents`] leaves out.
#[derive(Clone, Copy)]
pub enum Skip<'a> {
    Nothing,
    /// What has never been written or zeroed.
    Untouched,
    /// What is the same in this other tree, which must not change meanwhile.
    SameAs(Tree<'a>),
}

impl Tree<'_> {
    /// Calls `visit` for the parts of `range`, ascending, until it breaks.
    pub fn extents<B>(
        self,
        range: &Range<u64>,
        skip: Skip,
        visit: &mut impl FnMut(Range<u64>, Kind) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        if range.is_empty() {
            return ControlFlow::Continue(());
        }
        let other = match skip {
            Skip::Nothing => None,
            Skip::Untouched => Some(ABSENT),
            Skip::SameAs(other) => Some(other.root.load(Acquire)),
        };
        self.extents_below(self.root.load(Acquire), other, self.height, 0, range, visit)
    }

    fn extents_below<B>(
        self,
        entry: u32,
        other: Option<u32>,
        level: u32,
        first: u64,
        range: &Range<u64>,
        visit: &mut impl FnMut(Range<u64>, Kind) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        let comparable = |entry: u32| match entry {
            ABSENT if first >= self.base_pages => ZEROS,
            _ => entry & !OWNED,
        };
        let (entry, other) = (comparable(entry), other.map(comparable));
        if other == Some(entry) {
            return ControlFlow::Continue(());
        }
        let end = first + reach(level);
        let has_pages = target(entry).or(other.and_then(target)).is_some();
        let holds_end_of_base = first < self.base_pages && self.base_pages < end;
        if level == 0 || !(has_pages || holds_end_of_base) {
            let kind = match entry {
                ABSENT => Kind::Base,
                ZEROS => Kind::Zeros,
                _ => Kind::Data,
            };
            return visit(first.max(range.start)..end.min(range.end), kind);
        }
        for child in children(level, first, range) {
            // A mark holds for all that lies below it.
            let below = |entry| match target(entry) {
                Some(node) => self.slot(node, level, child).load(Acquire),
                None => entry,
            };
            self.extents_below(
                below(entry),
                other.map(below),
                level - 1,
                child,
                range,
                visit,
            )?;
        }
        ControlFlow::Continue(())
    }
}
