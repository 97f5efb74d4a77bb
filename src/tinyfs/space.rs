//! Which numbers of a range are in use: blocks of the data area, or inodes.
//!
//! It holds runs, not bits, so its cost follows the files and not the size of the device.

use std::collections::BTreeMap;
use std::ops::Range;

use super::format::{BITS_PER_BITMAP, BODY_SIZE};

pub struct Space {
    whole: Range<u64>,
    /// The start and end of each run in use. Runs neither overlap nor touch.
    runs: BTreeMap<u64, u64>,
}

impl Space {
    pub fn new(whole: Range<u64>) -> Self {
        let runs = BTreeMap::new();
        Self { whole, runs }
    }

    pub fn covers(&self, number: u64) -> bool {
        self.whole.contains(&number)
    }

    /// Marks a run as in use, unless a part of it already is or lies outside.
    pub fn claim(&mut self, run: Range<u64>) -> bool {
        if run.is_empty() || run.start < self.whole.start || run.end > self.whole.end {
            return false;
        }
        let start = match self.runs.range(..run.end).next_back() {
            Some((_, &end)) if end > run.start => return false,
            Some((&start, &end)) if end == run.start => start,
            _ => run.start,
        };
        let end = self.runs.remove(&run.end).unwrap_or(run.end);
        self.runs.insert(start, end);
        true
    }

    /// Claims the lowest free run, up to a length of `most`.
    pub fn allocate(&mut self, most: u64) -> Option<Range<u64>> {
        let start = *self
            .runs
            .get(&self.whole.start)
            .unwrap_or(&self.whole.start);
        let next = self.runs.range(start..).next();
        let limit = next.map_or(self.whole.end, |(&next, _)| next);
        let run = start..limit.min(start + most);
        self.claim(run.clone()).then_some(run)
    }

    pub fn free(&self) -> u64 {
        let used: u64 = self.runs.iter().map(|(start, end)| end - start).sum();
        self.whole.end - self.whole.start - used
    }

    /// How many numbers there are up to and including the last one in use.
    pub fn reach(&self) -> u64 {
        let last = self.runs.last_key_value();
        last.map_or(0, |(_, end)| end - self.whole.start)
    }

    /// The body of block `index` of the bitmap that describes this space.
    pub fn bitmap(&self, index: u64) -> [u8; BODY_SIZE] {
        let first = self.whole.start + index * BITS_PER_BITMAP;
        let limit = first + BITS_PER_BITMAP;
        let mut body = [0; BODY_SIZE];
        let runs = self.runs.range(..limit).rev();
        for (&start, &end) in runs.take_while(|&(_, &end)| end > first) {
            for bit in start.max(first) - first..end.min(limit) - first {
                body[bit as usize / 8] |= 1 << (bit % 8);
            }
        }
        body
    }
}
