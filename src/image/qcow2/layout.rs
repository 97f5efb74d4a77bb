//! The size of the clusters, and of the tables, of an image that is to be written.

use std::io;
use std::ops::Range;

use super::{CLUSTER_BITS, MAX_L1_BYTES, MAX_REFCOUNT_TABLE_BYTES};
use crate::disk::Change;

/// What qemu-img makes, and what QEMU runs best on.
const USUAL_CLUSTER_BITS: u32 = 16;

#[derive(Clone, Copy)]
pub(super) struct Layout {
    pub cluster_bits: u32,
    pub disk_size: u64,
}

/// The tables that end the file, in clusters and in this order.
pub(super) struct Tail {
    pub l1_table: u64,
    pub refcount_table: u64,
    pub refcount_blocks: u64,
}

impl Tail {
    pub fn clusters(&self) -> u64 {
        self.l1_table + self.refcount_table + self.refcount_blocks
    }
}

impl Layout {
    /// The usual clusters, unless the disk is too large for them.
    pub fn for_whole_disk(disk_size: u64) -> io::Result<Self> {
        let mut usable = Self::candidates(disk_size);
        let found = usable.find(|layout| layout.cluster_bits >= USUAL_CLUSTER_BITS);
        found.ok_or_else(too_large)
    }

    /// A changed page takes a whole cluster, so scattered changes call for small ones. This is the
    /// size nearest to the usual one that wastes little, or else the one that wastes least.
    pub fn for_changes(disk_size: u64, changes: &[Change], header_len: u64) -> io::Result<Self> {
        let data = changes.iter().filter(|change| !change.zeros);
        let payload: u64 = data.map(|data| data.range.end - data.range.start).sum();
        let good_enough = payload + payload / 10 + (512 << 10);
        let sized = Self::candidates(disk_size)
            .filter(|layout| layout.cluster_size() >= header_len)
            .filter_map(|layout| Some((layout, layout.file_size(changes)?)));
        let best = sized.min_by_key(|&(_, file_size)| file_size.max(good_enough));
        best.map(|(layout, _)| layout).ok_or_else(too_large)
    }

    /// In order of preference.
    fn candidates(disk_size: u64) -> impl Iterator<Item = Self> {
        let smaller = (*CLUSTER_BITS.start()..=USUAL_CLUSTER_BITS).rev();
        let larger = USUAL_CLUSTER_BITS + 1..=*CLUSTER_BITS.end();
        let layouts = smaller.chain(larger).map(move |cluster_bits| Self {
            cluster_bits,
            disk_size,
        });
        layouts.filter(|layout| layout.l1_entries() * 8 <= MAX_L1_BYTES)
    }

    pub fn cluster_size(self) -> u64 {
        1 << self.cluster_bits
    }

    pub fn l2_entries(self) -> u64 {
        self.cluster_size() / 8
    }

    pub fn l1_entries(self) -> u64 {
        let reach = self.l2_entries() * self.cluster_size();
        self.disk_size.div_ceil(reach)
    }

    /// The clusters of the disk that `bytes` lie in.
    pub fn clusters_around(self, bytes: &Range<u64>) -> Range<u64> {
        bytes.start >> self.cluster_bits..bytes.end.div_ceil(self.cluster_size())
    }

    /// The clusters that `change` turns wholly into zeros. They need no room in the file.
    pub fn zero_clusters(self, change: &Change) -> Range<u64> {
        let around = self.clusters_around(&change.range);
        if !change.zeros {
            return around.end..around.end;
        }
        let start = change.range.start.div_ceil(self.cluster_size());
        let end = match change.range.end >= self.disk_size {
            true => around.end,
            false => change.range.end >> self.cluster_bits,
        };
        start..end.max(start)
    }

    /// The tables that follow `used` clusters, or `None` if QEMU would find them too large.
    pub fn tail(self, used: u64) -> Option<Tail> {
        let size = self.cluster_size();
        let mut tail = Tail {
            l1_table: (self.l1_entries() * 8).div_ceil(size),
            refcount_table: 0,
            refcount_blocks: 0,
        };
        // The refcounts also count their own clusters.
        loop {
            let blocks = (used + tail.clusters()).div_ceil(size / 2);
            if blocks == tail.refcount_blocks {
                return (tail.refcount_table * size <= MAX_REFCOUNT_TABLE_BYTES).then_some(tail);
            }
            tail.refcount_blocks = blocks;
            tail.refcount_table = (blocks * 8).div_ceil(size);
        }
    }

    /// The most that an overlay with these `changes` takes.
    fn file_size(self, changes: &[Change]) -> Option<u64> {
        let (mut data, mut tables) = (Distinct::default(), Distinct::default());
        for change in changes {
            let (around, zeros) = (
                self.clusters_around(&change.range),
                self.zero_clusters(change),
            );
            data.add(around.start..zeros.start);
            data.add(zeros.end..around.end);
            tables.add(around.start / self.l2_entries()..around.end.div_ceil(self.l2_entries()));
        }
        let used = 1 + data.count + tables.count;
        Some((used + self.tail(used)?.clusters()) * self.cluster_size())
    }
}

/// Counts the numbers in ranges that come in rising order, and may overlap.
#[derive(Default)]
struct Distinct {
    count: u64,
    end: u64,
}

impl Distinct {
    fn add(&mut self, range: Range<u64>) {
        if !range.is_empty() && range.end > self.end {
            self.count += range.end - range.start.max(self.end);
            self.end = range.end;
        }
    }
}

pub(super) fn too_large() -> io::Error {
    io::Error::other("the disk is too large for qcow2")
}
