//! A map from every byte of a disk to where its contents come from.

use std::collections::BTreeMap;
use std::ops::Range;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Origin {
    /// Nothing was ever written here.
    Blank,
    /// The starting image, at the same offset.
    Base,
    /// The change that this entry of the log makes.
    Entry(usize),
}

pub(super) type Extent = (Range<u64>, Origin);

/// Each key starts an extent that runs to the next key. There is always a key at 0.
#[derive(Clone)]
pub(super) struct ExtentMap(BTreeMap<u64, Origin>);

impl ExtentMap {
    pub fn blank() -> Self {
        Self(BTreeMap::from([(0, Origin::Blank)]))
    }

    pub fn set(&mut self, range: Range<u64>, origin: Origin) {
        self.0.insert(range.end, self.origin_at(range.end));
        self.0.extract_if(range.clone(), |_, _| true).for_each(drop);
        self.0.insert(range.start, origin);
    }

    /// The extents that cover `range`, in order and cut to fit it.
    pub fn get(&self, range: Range<u64>) -> Vec<Extent> {
        let mut extents = Vec::new();
        let (mut start, mut origin) = (range.start, self.origin_at(range.start));
        for (&next_start, &next_origin) in self.0.range(range.clone()) {
            if next_origin != origin {
                extents.push((start..next_start, origin));
                (start, origin) = (next_start, next_origin);
            }
        }
        extents.push((start..range.end, origin));
        extents
    }

    fn origin_at(&self, offset: u64) -> Origin {
        let before = self.0.range(..=offset).next_back();
        *before.expect("there is a key at 0").1
    }
}

/// The part of `range` that lies within `bounds`. It may be empty.
pub(super) fn overlap(range: &Range<u64>, bounds: &Range<u64>) -> Range<u64> {
    range.start.max(bounds.start)..range.end.min(bounds.end)
}
