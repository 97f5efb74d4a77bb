//! A copy of a file, which shows what has changed in it where no call says so.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use crate::protocol::changes::{MAX_BYTES, PAGE};
use crate::sys;

type Page = [u8; PAGE as usize];

const ZEROS: Page = [0; PAGE as usize];

pub struct Shadow {
    pub file: File,
    /// By their numbers. The others are zeros.
    pages: BTreeMap<u64, Box<Page>>,
}

impl Shadow {
    pub fn of(file: File) -> io::Result<Self> {
        let pages = BTreeMap::new();
        let mut shadow = Self { file, pages };
        shadow.catch_up(0..u64::MAX)?;
        Ok(shadow)
    }

    pub fn len(&self) -> u64 {
        self.pages.len() as u64 * PAGE
    }

    pub fn too_large() -> io::Error {
        let limit = MAX_BYTES >> 20;
        io::Error::other(format!("the workload writes or maps over {limit} MiB"))
    }

    /// Reads the pages within `bounds` again, and returns the ranges of those that have changed.
    pub fn catch_up(&mut self, bounds: Range<u64>) -> io::Result<Vec<Range<u64>>> {
        let size = self.file.metadata()?.len();
        let (mut offset, end) = (bounds.start, bounds.end.min(size));
        self.cut_off(size);
        let known = self
            .pages
            .range(offset / PAGE..end.max(offset).div_ceil(PAGE));
        let mut numbers: BTreeSet<u64> = known.map(|(&number, _)| number).collect();
        while offset < end
            && let Some(data) = sys::next_data(&self.file, offset)?
        {
            if numbers.len() as u64 * PAGE > MAX_BYTES || data.end - data.start > MAX_BYTES {
                return Err(Self::too_large());
            }
            numbers.extend(data.start / PAGE..data.end.min(end).div_ceil(PAGE));
            offset = data.end;
        }
        let mut changed: Vec<Range<u64>> = Vec::new();
        for number in numbers {
            let (mut page, range) = (ZEROS, number * PAGE..size.min((number + 1) * PAGE));
            let length = (range.end - range.start) as usize;
            self.file.read_exact_at(&mut page[..length], range.start)?;
            if self.pages.get(&number).map_or(&ZEROS, |old| old) == &page {
                continue;
            }
            self.pages.insert(number, Box::new(page));
            match changed.last_mut() {
                Some(last) if last.end == range.start => last.end = range.end,
                _ => changed.push(range),
            }
        }
        Ok(changed)
    }

    pub fn write(&mut self, mut offset: u64, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let page = self.pages.entry(offset / PAGE).or_insert(Box::new(ZEROS));
            let room = &mut page[(offset % PAGE) as usize..];
            let length = room.len().min(bytes.len());
            room[..length].copy_from_slice(&bytes[..length]);
            (offset, bytes) = (offset + length as u64, &bytes[length..]);
        }
    }

    pub fn cut_off(&mut self, size: u64) {
        self.pages.split_off(&size.div_ceil(PAGE));
        if let Some(page) = self.pages.get_mut(&(size / PAGE)) {
            page[(size % PAGE) as usize..].fill(0);
        }
    }
}
