//! Finding a byte of the disk through the L1 and L2 tables.
//!
//! L2 tables are read when they are needed, a slice at a time, so opening an image takes no longer
//! for the data that it holds.

use std::sync::Arc;

use quick_cache::sync::{Cache, DefaultLifecycle};
use quick_cache::{OptionsBuilder, Weighter};

use super::decompress::decompress;
use super::{COMPRESSED, COPIED, Header, OFFSET_MASK, READS_AS_ZEROS, entries};
use crate::image::error::Error;
use crate::image::file::ImageFile;

const SLICE_SIZE: u64 = 4096;
/// With QEMU's usual clusters of 64 KiB, this much of L2 tables covers 128 GiB of data.
const TABLE_CACHE_SIZE: u64 = 16 << 20;
const CLUSTER_CACHE_SIZE: u64 = 16 << 20;

/// Where some bytes of the disk are.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Place {
    /// In the backing file, or zeros if there is none.
    Backing,
    Zeros,
    /// At this offset of [`Qcow2::data_file`].
    Stored(u64),
    /// This many bytes into a compressed cluster.
    Compressed(Compressed, usize),
}

impl Place {
    /// The place `len` bytes further on, if the bytes run on without a break.
    fn after(self, len: u64) -> Option<Self> {
        match self {
            Self::Stored(offset) => Some(Self::Stored(offset + len)),
            Self::Compressed(..) => None,
            Self::Backing | Self::Zeros => Some(self),
        }
    }
}

/// A compressed cluster in the file. Its length is only known to the end of a sector.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Compressed {
    pub(super) offset: u64,
    pub(super) len: u64,
}

/// What the files of one image share, so that a long chain takes no more memory than a short one.
pub struct Caches {
    tables: ByteCache,
    clusters: ByteCache,
}

/// The key is a file's depth in the chain, and an offset and length in it.
type ByteCache = Cache<(usize, u64, u64), Arc<Vec<u8>>, ByLength>;

#[derive(Clone)]
struct ByLength;

impl<K> Weighter<K, Arc<Vec<u8>>> for ByLength {
    fn weight(&self, _: &K, bytes: &Arc<Vec<u8>>) -> u64 {
        const BOOKKEEPING: u64 = 256;
        bytes.len() as u64 + BOOKKEEPING
    }
}

impl Default for Caches {
    fn default() -> Self {
        // Each shard has a lock of its own, and must have room for the largest item.
        let cache = |size: u64, usual_item: u64, shards| {
            let options = OptionsBuilder::new()
                .weight_capacity(size)
                .estimated_items_capacity((size / usual_item) as usize)
                .shards(shards)
                .build()
                .expect("the options are constants");
            let lifecycle = DefaultLifecycle::default();
            Cache::with_options(options, ByLength, Default::default(), lifecycle)
        };
        Self {
            tables: cache(TABLE_CACHE_SIZE, SLICE_SIZE, 16),
            clusters: cache(CLUSTER_CACHE_SIZE, 64 << 10, 2),
        }
    }
}

/// One qcow2 file, without the files below it.
pub struct Qcow2 {
    pub header: Header,
    pub file: ImageFile,
    pub external_data: Option<ImageFile>,
    /// The L1 entries that are in use, in rising order: each one's index, and its table's offset.
    pub(super) l2_tables: Vec<(u64, u64)>,
    caches: Arc<Caches>,
    depth: usize,
}

impl Qcow2 {
    pub fn open(
        header: Header,
        file: ImageFile,
        external_data: Option<ImageFile>,
        caches: Arc<Caches>,
        depth: usize,
    ) -> Result<Self, Error> {
        let image = Self {
            l2_tables: read_l1_table(&header, &file)?,
            header,
            file,
            external_data,
            caches,
            depth,
        };
        image.check_tables_differ()?;
        image.check_end()?;
        Ok(image)
    }

    pub fn data_file(&self) -> &ImageFile {
        self.external_data.as_ref().unwrap_or(&self.file)
    }

    /// The place of the byte at `offset`, and how many from there on follow it: 1 to `most`.
    pub fn locate(&self, offset: u64, most: u64) -> Result<(Place, u64), Error> {
        let reach_bits = self.header.l2_reach_bits();
        let index = offset >> reach_bits;
        let position = self.l2_tables.partition_point(|&(other, _)| other < index);
        let table = match self.l2_tables.get(position) {
            Some(&(next, table)) if next == index => table,
            Some(&(next, _)) => {
                return Ok((Place::Backing, most.min((next << reach_bits) - offset)));
            }
            None => return Ok((Place::Backing, most)),
        };
        let (cluster_bits, entry_size) = (self.header.cluster_bits(), self.header.l2_entry_size());
        let in_table = ((offset - (index << reach_bits)) >> cluster_bits) * entry_size;
        let slice = self.slice(table, in_table / SLICE_SIZE * SLICE_SIZE)?;
        let from_entry = &slice[(in_table % SLICE_SIZE) as usize..];
        let decode = |at: u64| {
            let skipped = ((at >> cluster_bits) - (offset >> cluster_bits)) * entry_size;
            let entry = from_entry.get(skipped as usize..(skipped + entry_size) as usize)?;
            Some(self.decode(entry, at))
        };
        let first = decode(offset).expect("a slice holds whole entries");
        let (place, mut len) = first.map_err(|how| self.file.damaged(how))?;
        while len < most
            && let Some(Ok((next, more))) = decode(offset + len)
            && place.after(len) == Some(next)
        {
            len += more;
        }
        Ok((place, len.min(most)))
    }

    fn slice(&self, table: u64, start: u64) -> Result<Arc<Vec<u8>>, Error> {
        if !table.is_multiple_of(self.header.cluster_size()) {
            return Err(self.file.damaged("an L2 table does not begin at a cluster"));
        }
        let (offset, len) = (table + start, SLICE_SIZE.min(self.header.cluster_size()));
        let read = || self.file.bytes(offset, len).map(Arc::new);
        let key = (self.depth, offset, len);
        self.caches.tables.get_or_insert_with(&key, read)
    }

    /// What an L2 `entry` says of the byte at `offset`, and for how many bytes that holds.
    fn decode(&self, entry: &[u8], offset: u64) -> Result<(Place, u64), &'static str> {
        let mut words = entries(entry);
        let (entry, bitmap) = (words.next().unwrap_or(0), words.next());
        let cluster_size = self.header.cluster_size();
        let within = offset & (cluster_size - 1);
        let rest = cluster_size - within;
        let is_external = self.external_data.is_some();
        if entry & COMPRESSED != 0 {
            if is_external {
                return Err("it has both a data file and compressed clusters");
            }
            let cluster = self.compressed(entry);
            return Ok((Place::Compressed(cluster, within as usize), rest));
        }
        // In a data file 0 is an offset like any other, and the flag tells it from "none".
        let start = entry & OFFSET_MASK;
        let has_cluster = start != 0 || (is_external && entry & COPIED != 0);
        let (is_zeros, is_stored, len) = match bitmap {
            None if entry & READS_AS_ZEROS != 0 && self.header.fields.version == 2 => {
                return Err("it is of version 2 and has a zero cluster");
            }
            None => (entry & READS_AS_ZEROS != 0, has_cluster, rest),
            Some(bitmap) => {
                let (zeros, stored) = ((bitmap >> 32) as u32, bitmap as u32);
                if zeros & stored != 0 || (stored != 0 && !has_cluster) {
                    return Err("an L2 entry contradicts itself");
                }
                let part = cluster_size / 32;
                let bit = 1 << (within / part);
                (zeros & bit != 0, stored & bit != 0, part - within % part)
            }
        };
        if start & (cluster_size - 1) != 0 {
            return Err("an L2 entry does not point to the start of a cluster");
        }
        if is_external && has_cluster && start != offset - within {
            return Err("an L2 entry points to the wrong part of its data file");
        }
        let place = match (is_zeros, is_stored) {
            (true, _) => Place::Zeros,
            (false, true) => Place::Stored(start + within),
            (false, false) => Place::Backing,
        };
        Ok((place, len))
    }

    /// The low bits are the offset, and those above count the further sectors that the data uses.
    fn compressed(&self, entry: u64) -> Compressed {
        let count_bits = self.header.cluster_bits() - 8;
        let offset_bits = 62 - count_bits;
        let offset = entry & ((1 << offset_bits) - 1);
        let sectors = 1 + ((entry >> offset_bits) & ((1 << count_bits) - 1));
        Compressed {
            offset,
            len: sectors * 512 - offset % 512,
        }
    }

    /// The bytes of the disk in a compressed cluster.
    pub fn decompressed(&self, cluster: Compressed) -> Result<Arc<Vec<u8>>, Error> {
        let Compressed { offset, len } = cluster;
        let read = || {
            // The last cluster of a sound file need not fill its last sector.
            let packed = self.file.peek(offset, len)?;
            self.file.confirm()?;
            let size = self.header.cluster_size() as usize;
            match decompress(self.header.compression, &packed, size) {
                Some(bytes) => Ok(Arc::new(bytes)),
                None if (packed.len() as u64) < len => Err(self.file.cut_short(offset + len)),
                None => Err(self.file.damaged("a compressed cluster cannot be unpacked")),
            }
        };
        let key = (self.depth, offset, len);
        self.caches.clusters.get_or_insert_with(&key, read)
    }
}

fn read_l1_table(header: &Header, file: &ImageFile) -> Result<Vec<(u64, u64)>, Error> {
    const STEP: u64 = 64 << 10;
    let (offset, len) = (header.fields.l1_offset.get(), header.l1_entries() * 8);
    file.check_present(offset, len)?;
    let mut tables = Vec::new();
    for start in (0..len).step_by(STEP as usize) {
        let part = file.bytes(offset + start, STEP.min(len - start))?;
        let offsets = entries(&part).map(|entry| entry & OFFSET_MASK);
        tables.extend((start / 8..).zip(offsets).filter(|&(_, table)| table != 0));
    }
    Ok(tables)
}
