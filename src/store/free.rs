//! Sets of free pages. Pure bookkeeping: nothing here touches a page.
//!
//! Pages are handled in aligned groups of 64, one bit each. The lowest pages are used first,
//! which keeps the data dense and lets sequential writes land side by side.

use std::collections::BTreeMap;
use std::ops::Range;

/// A page's number in the arena.
pub type PageId = u32;

pub const GROUP_PAGES: u32 = u64::BITS;

/// Some of the 64 pages from `first` on.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Group {
    pub first: PageId,
    pub members: u64,
}

impl Group {
    pub fn len(self) -> u64 {
        self.members.count_ones().into()
    }

    /// Takes out the lowest page and those that follow it without a gap, `limit` at most.
    #[inline]
    pub fn pop_run(&mut self, limit: usize) -> Option<Range<PageId>> {
        let start = (self.members != 0).then(|| self.members.trailing_zeros())?;
        let end = start + limit.min((self.members >> start).trailing_ones() as usize) as u32;
        self.members &= u64::MAX.checked_shl(end).unwrap_or(0);
        Some(self.first + start..self.first + end)
    }

    /// Keeps the lowest `count` pages and returns the others.
    pub fn split_off(&mut self, count: u64) -> Self {
        let mut rest = *self;
        while self.len() - rest.len() < count.min(self.len()) {
            rest.pop_run((count - (self.len() - rest.len())) as usize);
        }
        self.members &= !rest.members;
        rest
    }

    /// The runs of adjacent pages, ascending.
    pub fn runs(mut self) -> impl Iterator<Item = Range<PageId>> {
        std::iter::from_fn(move || self.pop_run(usize::MAX))
    }
}

/// Any set of pages.
#[derive(Default)]
pub struct PageSet {
    groups: BTreeMap<PageId, u64>,
    len: u64,
}

impl PageSet {
    pub fn len(&self) -> u64 {
        self.len
    }

    pub fn insert(&mut self, page: PageId) {
        let bit = page % GROUP_PAGES;
        let (first, members) = (page - bit, 1 << bit);
        self.insert_group(Group { first, members });
    }

    pub fn insert_group(&mut self, group: Group) {
        if group.members != 0 {
            let members = self.groups.entry(group.first).or_default();
            debug_assert_eq!(*members & group.members, 0, "a page was freed twice");
            *members |= group.members;
            self.len += group.len();
        }
    }

    /// Adds `pages`, which are whole groups.
    pub fn insert_groups(&mut self, pages: Range<PageId>) {
        for first in pages.step_by(GROUP_PAGES as usize) {
            let members = u64::MAX;
            self.insert_group(Group { first, members });
        }
    }

    pub fn extend(&mut self, other: &Self) {
        for group in other.groups() {
            self.insert_group(group);
        }
    }

    pub fn pop_group(&mut self) -> Option<Group> {
        let (first, members) = self.groups.pop_first()?;
        let group = Group { first, members };
        self.len -= group.len();
        Some(group)
    }

    /// Takes out the lowest group within `pages`, which are whole groups.
    pub fn pop_group_in(&mut self, pages: Range<PageId>) -> Option<Group> {
        let (&first, &members) = self.groups.range(pages).next()?;
        let group = Group { first, members };
        self.groups.remove(&first);
        self.len -= group.len();
        Some(group)
    }

    /// Moves the members within `pages`, which are whole groups, to `other`.
    pub fn move_to(&mut self, other: &mut Self, pages: Range<PageId>) {
        while let Some(group) = self.pop_group_in(pages.clone()) {
            other.insert_group(group);
        }
    }

    /// How many of `pages`, which are whole groups, are in the set.
    pub fn count_in(&self, pages: Range<PageId>) -> u64 {
        let groups = self.groups.range(pages);
        groups
            .map(|(_, members)| u64::from(members.count_ones()))
            .sum()
    }

    /// Whether every page of `pages` is in the set.
    pub fn covers(&self, pages: Range<PageId>) -> bool {
        pages.into_iter().all(|page| {
            let members = self.groups.get(&(page - page % GROUP_PAGES));
            members.is_some_and(|members| members >> (page % GROUP_PAGES) & 1 == 1)
        })
    }

    /// The longest runs of adjacent pages, ascending.
    pub fn runs(&self) -> impl Iterator<Item = Range<PageId>> {
        let mut parts = self.groups().flat_map(Group::runs).peekable();
        std::iter::from_fn(move || {
            let mut run = parts.next()?;
            while let Some(next) = parts.next_if(|next| next.start == run.end) {
                run.end = next.end;
            }
            Some(run)
        })
    }

    fn groups(&self) -> impl Iterator<Item = Group> {
        self.groups
            .iter()
            .map(|(&first, &members)| Group { first, members })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn runs_join_across_groups() {
        let mut set = PageSet::default();
        for page in (60..200).chain([3, 255]) {
            set.insert(page);
        }
        assert_eq!(set.runs().collect::<Vec<_>>(), [3..4, 60..200, 255..256]);
        assert_eq!(set.len(), 142);
        assert!(set.covers(60..200) && !set.covers(60..201));
    }

    #[test]
    fn a_group_splits_after_its_lowest_pages() {
        let (first, members) = (64, 0b1011_0010);
        let mut group = Group { first, members };
        assert_eq!(group.split_off(2).members, 0b1010_0000);
        assert_eq!(group.runs().collect::<Vec<_>>(), [65..66, 68..69]);
    }
}
