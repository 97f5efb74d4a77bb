//! Looks at where a disk's data lies, in steps short enough that no snapshot waits for it.

use std::ops::{ControlFlow, Range};
use std::sync::Arc;

use super::Disk;
use super::transfer::read_bytes;
use crate::store::{Handle, PAGE_SIZE, Volume};

const PAGE: u64 = PAGE_SIZE as u64;
/// The pages looked at in one batch.
const STEP: u64 = 8192;

/// The data pages of one disk, in bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub data_bytes: u64,
    /// The part that a snapshot or another disk also holds.
    pub shared_bytes: u64,
}

impl Disk {
    pub fn usage(&self) -> Usage {
        // Pages that wait to be freed would count as holders.
        self.store.collect();
        let mut usage = Usage::default();
        self.for_each_page(|_, shared| {
            usage.data_bytes += PAGE;
            usage.shared_bytes += if shared { PAGE } else { 0 };
        });
        usage
    }

    /// Cuts the disk into `cells` equal parts, and returns the fraction of each that has data.
    pub fn density(&self, cells: usize) -> Vec<f32> {
        // In these units a page is `cells` wide and a cell is `pages` wide.
        let (pages, width) = (u128::from(self.size().div_ceil(PAGE)), cells as u128);
        let mut filled = vec![0; cells];
        self.for_each_page(|index, _| {
            let (start, end) = (u128::from(index) * width, u128::from(index + 1) * width);
            for cell in start / pages..end.div_ceil(pages) {
                filled[cell as usize] += end.min((cell + 1) * pages) - start.max(cell * pages);
            }
        });
        filled
            .iter()
            .map(|&sum| sum as f32 / pages as f32)
            .collect()
    }

    fn for_each_page(&self, mut visit: impl FnMut(u64, bool)) {
        let (handle, end) = (self.volume.handle(), self.size().div_ceil(PAGE));
        let mut next = Some(0);
        while let Some(start) = next {
            let mut seen = 0;
            next = handle.access().scan(start..end, |index, shared| {
                if seen == STEP {
                    return ControlFlow::Break(index);
                }
                seen += 1;
                visit(index, shared);
                ControlFlow::Continue(())
            });
        }
    }
}

/// The first run of present pages in `bytes`, cut to fit. A long run comes in parts.
pub fn next_data(handle: &Handle, bytes: Range<u64>) -> Option<Range<u64>> {
    let mut run: Option<Range<u64>> = None;
    let pages = bytes.start / PAGE..bytes.end.div_ceil(PAGE);
    handle.access().scan(pages, |index, _| {
        let run = run.get_or_insert(index..index);
        if index != run.end || index - run.start == STEP {
            return ControlFlow::Break(());
        }
        run.end += 1;
        ControlFlow::Continue(())
    });
    let run = run.map(|run| bytes.start.max(run.start * PAGE)..bytes.end.min(run.end * PAGE));
    run.filter(|run| !run.is_empty())
}

/// One instant of a disk. It holds its pages until it is dropped.
pub struct View {
    handle: Handle,
    size: u64,
}

impl View {
    pub(super) fn new(volume: Volume, size: u64) -> Self {
        let handle = Arc::new(volume).handle();
        Self { handle, size }
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    /// The next bytes from `offset` on that may be other than zero.
    pub fn next_data(&self, offset: u64) -> Option<Range<u64>> {
        next_data(&self.handle, offset..self.size)
    }

    /// Fills `bytes`, which must end within the disk.
    pub fn read_at(&self, offset: u64, bytes: &mut [u8]) {
        read_bytes(&self.handle.access(), offset, bytes);
    }
}
