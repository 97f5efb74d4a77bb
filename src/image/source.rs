//! The contents of a disk, and how to go through them without reading the holes.

use std::io;
use std::ops::Range;

use super::{CHUNK_SIZE, PAGE_SIZE};
use crate::util::is_zeros;

/// The contents of a disk at one instant.
pub trait Source {
    fn size(&self) -> u64;
    /// The first range at or after `offset` that may hold something other than zeros.
    fn next_data(&self, offset: u64) -> Option<Range<u64>>;
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;
}

/// Goes through the data of a source in rising order, a few whole pages at a time.
pub(super) struct Chunks<'a, S> {
    source: &'a S,
    /// What is left of the range of data that is being gone through.
    data: Range<u64>,
    buffer: Vec<u8>,
}

impl<'a, S: Source> Chunks<'a, S> {
    pub fn of(source: &'a S) -> Self {
        Self {
            source,
            data: 0..0,
            buffer: vec![0; CHUNK_SIZE],
        }
    }

    /// The offset of the next chunk, and a buffer of its length to read it into.
    pub fn next(&mut self) -> Option<(u64, &mut [u8])> {
        let (size, page) = (self.source.size(), PAGE_SIZE as u64);
        if self.data.is_empty() {
            if self.data.end >= size {
                return None;
            }
            let data = self.source.next_data(self.data.end)?;
            if data.start >= size {
                return None;
            }
            self.data = data.start / page * page..data.end.min(size).next_multiple_of(page);
        }
        let start = self.data.start;
        self.data.start = self.data.end.min(start + CHUNK_SIZE as u64);
        let len = self.data.start.min(size) - start;
        Some((start, &mut self.buffer[..len as usize]))
    }
}

/// The runs of pages in `data` that are not all zeros, each with its offset within `data`.
pub(super) fn nonzero_runs(data: &[u8]) -> impl Iterator<Item = (u64, &[u8])> {
    let mut end = 0;
    std::iter::from_fn(move || {
        let zero_pages = data[end..].chunks(PAGE_SIZE).position(|p| !is_zeros(p))?;
        let start = end + zero_pages * PAGE_SIZE;
        let pages = data[start..].chunks(PAGE_SIZE).take_while(|p| !is_zeros(p));
        end = start + pages.map(<[u8]>::len).sum::<usize>();
        Some((start as u64, &data[start..end]))
    })
}
