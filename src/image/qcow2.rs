//! Checks on a qcow2 header, made before imago reads the image.
//!
//! They name the features that imago lacks, with a remedy, and refuse tables that it would
//! read as zeros or walk almost for ever.

use std::path::Path;

use zerocopy::byteorder::big_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, KnownLayout};

use super::file::ImageFile;
use super::probe::{QCOW_MAGIC, convert_command};
use super::{Problem, shell_word};

/// The start of the header, as QEMU's qcow2 specification lays it out.
#[derive(FromBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Header {
    magic: [u8; 4],
    version: U32,
    _backing_file: [u8; 12],
    cluster_bits: U32,
    size: U64,
    encryption: U32,
    l1_entries: U32,
    l1_offset: U64,
    _refcounts_and_snapshots: [u8; 24],
    /// Only in version 3.
    incompatible_features: U64,
}

const DIRTY: u64 = 1 << 0;
const CORRUPT: u64 = 1 << 1;
const OTHER_COMPRESSION: u64 = 1 << 3;
const EXTENDED_L2: u64 = 1 << 4;

/// QEMU's own limit.
const MAX_L1_BYTES: u64 = 32 << 20;
const L1_OFFSET_MASK: u64 = 0x00ff_ffff_ffff_fe00;

pub(super) fn check(file: &ImageFile, path: &Path) -> Result<(), Problem> {
    let bytes = file.peek(0, size_of::<Header>() as u64)?;
    let header = Header::ref_from_bytes(&bytes)
        .ok()
        .filter(|header| header.magic == QCOW_MAGIC)
        .ok_or(Problem::Damaged("it has no qcow2 header"))?;
    check_features(header, path)?;
    check_l1_table(header, file)
}

fn check_features(header: &Header, path: &Path) -> Result<(), Problem> {
    let features = match header.version.get() {
        2 => 0,
        _ => header.incompatible_features.get(),
    };
    let convert = format!("convert it with `{}`", convert_command("qcow2", path));
    let (feature, remedy) = if header.encryption != 0 {
        let remedy = "decrypt it with `qemu-img convert --object secret,... --image-opts`";
        ("encryption", remedy.to_owned())
    } else if features & (DIRTY | CORRUPT) != 0 {
        let remedy = format!("mend it with `qemu-img check -r all {}`", shell_word(path));
        ("the dirty or corrupt flag", remedy)
    } else if features & OTHER_COMPRESSION != 0 {
        ("zstd compression", convert)
    } else if features & EXTENDED_L2 != 0 {
        ("subclusters", convert)
    } else {
        return Ok(());
    };
    Err(Problem::Feature { feature, remedy })
}

fn check_l1_table(header: &Header, file: &ImageFile) -> Result<(), Problem> {
    let cluster_bits = header.cluster_bits.get();
    if !(9..=21).contains(&cluster_bits) {
        return Err(Problem::Damaged("its cluster size is impossible"));
    }
    let bytes_for_each_entry = 1 << (2 * cluster_bits - 3);
    let entries = u64::from(header.l1_entries.get());
    if entries * 8 > MAX_L1_BYTES || entries < header.size.get().div_ceil(bytes_for_each_entry) {
        return Err(Problem::Damaged("its L1 table does not fit its size"));
    }
    let table = file.peek(header.l1_offset.get(), entries * 8)?;
    if (table.len() as u64) < entries * 8 {
        return Err(Problem::Damaged("it is cut short before its L1 table ends"));
    }
    let mut l2_offsets: Vec<u64> = table
        .as_chunks()
        .0
        .iter()
        .map(|&entry| u64::from_be_bytes(entry) & L1_OFFSET_MASK)
        .filter(|&offset| offset != 0)
        .collect();
    l2_offsets.sort_unstable();
    if l2_offsets.windows(2).any(|pair| pair[0] == pair[1]) {
        return Err(Problem::Damaged("it uses one L2 table many times"));
    }
    Ok(())
}
