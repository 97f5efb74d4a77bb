//! A value for every byte or sector of a disk, stored by the range.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};
use std::ops::Range;

/// Each key starts an extent that runs to the next key. There is always a key at 0, and
/// neighbours never have equal values.
#[derive(Clone, Debug)]
pub struct RangeMap<T>(BTreeMap<u64, T>);

impl<T: Clone + PartialEq> RangeMap<T> {
    /// A map that has `value` everywhere.
    pub fn new(value: T) -> Self {
        Self(BTreeMap::from([(0, value)]))
    }

    pub fn set(&mut self, range: Range<u64>, value: T) {
        if range.is_empty() {
            return;
        }
        let before = range.start.checked_sub(1).map(|last| self.at(last));
        let joins_before = before == Some(&value);
        let after = self.at(range.end).clone();
        while let Some((&start, _)) = self.0.range(range.start..=range.end).next() {
            self.0.remove(&start);
        }
        if after != value {
            self.0.insert(range.end, after);
        }
        if !joins_before {
            self.0.insert(range.start, value);
        }
    }

    fn at(&self, offset: u64) -> &T {
        let before = self.0.range(..=offset).next_back();
        before.expect("there is a key at 0").1
    }

    /// The extents that cover `range`, in order and cut to fit it.
    pub fn get(&self, range: Range<u64>) -> impl Iterator<Item = (Range<u64>, T)> {
        let (mut start, mut value) = (range.start, self.at(range.start));
        let mut later = self.0.range((Excluded(start), Unbounded));
        std::iter::from_fn(move || {
            if start >= range.end {
                return None;
            }
            let (&next_start, next_value) = later.next().unwrap_or((&range.end, value));
            let extent = (start..next_start.min(range.end), value.clone());
            (start, value) = (next_start, next_value);
            Some(extent)
        })
    }

    /// The parts of `range` that have the value `wanted`, in order.
    pub fn find(&self, range: Range<u64>, wanted: T) -> impl Iterator<Item = Range<u64>> {
        self.get(range)
            .filter_map(move |(extent, value)| (value == wanted).then_some(extent))
    }
}

impl<T: Clone + PartialEq + Default> Default for RangeMap<T> {
    fn default() -> Self {
        Self::new(T::default())
    }
}

/// The part of `range` that lies within `bounds`. It may be empty.
pub fn overlap(range: &Range<u64>, bounds: &Range<u64>) -> Range<u64> {
    range.start.max(bounds.start)..range.end.min(bounds.end)
}

#[cfg(test)]
mod tests {
    use rand_core::{RngCore, SeedableRng};

    use super::*;

    #[test]
    fn it_matches_an_array_and_joins_equal_neighbours() {
        let mut random = rand_pcg::Pcg64::seed_from_u64(0);
        let mut below = |limit| random.next_u64() % limit;
        let (mut map, mut array) = (RangeMap::new(0), [0; 32]);
        for _ in 0..2000 {
            let (start, value) = (below(32), below(3));
            let end = start + below(33 - start);
            map.set(start..end, value);
            array[start as usize..end as usize].fill(value);

            let from = below(32);
            let found: Vec<_> = map
                .get(from..32)
                .map(|(range, value)| vec![value; range.count()])
                .collect();
            let runs: Vec<_> = array[from as usize..].chunk_by(|a, b| a == b).collect();
            assert_eq!(found, runs);
        }
    }
}
