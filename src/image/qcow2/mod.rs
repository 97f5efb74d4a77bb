//! The qcow2 format, as QEMU's specification (docs/interop/qcow2) lays it out.
//!
//! The disk and the file are both cut into *clusters*. The *L1 table* points to *L2 tables* of one
//! cluster each, and an L2 entry says what one cluster of the disk is: stored in the file, stored
//! compressed, zeros, or left to the backing file. *Refcounts* say which clusters of the file are
//! in use. All numbers are big-endian.

mod checks;
mod decompress;
mod header;
mod layout;
mod tables;
mod write;

pub(super) use header::{Header, MAGIC};
pub(super) use tables::{Caches, Compressed, Place, Qcow2};
pub(super) use write::write;

/// The bits of an L1 or L2 entry that hold an offset in the file.
const OFFSET_MASK: u64 = 0x00ff_ffff_ffff_fe00;
/// In an L1 or L2 entry: the cluster has a refcount of exactly one.
const COPIED: u64 = 1 << 63;
const COMPRESSED: u64 = 1 << 62;
const READS_AS_ZEROS: u64 = 1;

// QEMU's limits.
const CLUSTER_BITS: std::ops::RangeInclusive<u32> = 9..=21;
const MAX_L1_BYTES: u64 = 32 << 20;
const MAX_REFCOUNT_TABLE_BYTES: u64 = 8 << 20;
const MAX_BACKING_NAME: usize = 1023;

/// The 64-bit entries of a table.
fn entries(table: &[u8]) -> impl DoubleEndedIterator<Item = u64> {
    let words = table.as_chunks().0.iter();
    words.map(|&word| u64::from_be_bytes(word))
}
