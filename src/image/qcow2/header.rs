//! The first cluster of a qcow2 file: a fixed part, extensions, and the backing file's name.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use zerocopy::byteorder::big_endian::{U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::{CLUSTER_BITS, MAX_BACKING_NAME, MAX_L1_BYTES, MAX_REFCOUNT_TABLE_BYTES};
use crate::image::error::{Error, Problem};
use crate::image::file::ImageFile;
use crate::image::shell_word;

pub const MAGIC: [u8; 4] = *b"QFI\xfb";

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(super) struct Fields {
    pub magic: [u8; 4],
    pub version: U32,
    pub backing_name_offset: U64,
    pub backing_name_len: U32,
    pub cluster_bits: U32,
    pub size: U64,
    pub encryption: U32,
    pub l1_entries: U32,
    pub l1_offset: U64,
    pub refcount_table_offset: U64,
    pub refcount_table_clusters: U32,
    pub snapshots: U32,
    pub snapshots_offset: U64,
    // Version 2 ends here.
    pub incompatible_features: U64,
    pub compatible_features: U64,
    pub autoclear_features: U64,
    pub refcount_order: U32,
    pub header_len: U32,
}

const VERSION_2_LEN: usize = 72;
const VERSION_3_LEN: usize = size_of::<Fields>();
/// Refcounts of 16 bits: all that version 2 has, and what is written here.
pub(super) const USUAL_REFCOUNT_ORDER: u32 = 4;

// Incompatible features. The first only says that the refcounts may be behind.
const DIRTY: u64 = 1 << 0;
const CORRUPT: u64 = 1 << 1;
const DATA_FILE: u64 = 1 << 2;
const OTHER_COMPRESSION: u64 = 1 << 3;
const SUBCLUSTERS: u64 = 1 << 4;
const KNOWN_FEATURES: u64 = DIRTY | CORRUPT | DATA_FILE | OTHER_COMPRESSION | SUBCLUSTERS;

// Kinds of extension.
const END: u32 = 0;
pub(super) const BACKING_FORMAT: u32 = 0xe279_2aca;
const DATA_FILE_NAME: u32 = 0x4441_5441;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Compression {
    Deflate,
    Zstd,
}

/// A header whose fields have been checked against each other.
pub struct Header {
    pub(super) fields: Fields,
    pub(super) compression: Compression,
    pub backing_name: Option<PathBuf>,
    pub backing_format: Option<String>,
    /// The file that holds the data, if this one has only the tables.
    pub data_file_name: Option<PathBuf>,
}

impl Header {
    /// `convert` is the advice for an image that only qemu-img can read.
    pub fn read(file: &ImageFile, convert: &str) -> Result<Self, Error> {
        let fields = read_fields(file)?;
        refuse_features(&fields, file, convert)?;
        let mut header = Self {
            fields,
            compression: Compression::Deflate,
            backing_name: None,
            backing_format: None,
            data_file_name: None,
        };
        header.check_geometry().map_err(|how| file.damaged(how))?;
        let cluster = file.bytes(0, header.cluster_size())?;
        header
            .read_rest(&cluster)
            .map_err(|how| file.damaged(how))?;
        Ok(header)
    }

    /// The size of the disk. QEMU drops a part of a sector.
    pub fn size(&self) -> u64 {
        self.fields.size.get() / 512 * 512
    }

    pub(super) fn cluster_bits(&self) -> u32 {
        self.fields.cluster_bits.get()
    }

    pub(super) fn cluster_size(&self) -> u64 {
        1 << self.cluster_bits()
    }

    /// Whether each L2 entry has a second word, which cuts its cluster into 32 parts.
    pub(super) fn has_subclusters(&self) -> bool {
        self.has(SUBCLUSTERS)
    }

    pub(super) fn l2_entry_size(&self) -> u64 {
        if self.has_subclusters() { 16 } else { 8 }
    }

    /// The bytes of the disk that one L2 table covers, as a power of two.
    pub(super) fn l2_reach_bits(&self) -> u32 {
        2 * self.cluster_bits() - self.l2_entry_size().ilog2()
    }

    /// The L1 entries that the disk needs. The table may have more.
    pub(super) fn l1_entries(&self) -> u64 {
        self.fields.size.get().div_ceil(1 << self.l2_reach_bits())
    }

    fn has(&self, feature: u64) -> bool {
        self.fields.incompatible_features.get() & feature != 0
    }

    fn check_geometry(&self) -> Result<(), &'static str> {
        let fields = &self.fields;
        if !CLUSTER_BITS.contains(&self.cluster_bits())
            || (self.has_subclusters() && self.cluster_size() < 32 * 512)
        {
            return Err("its cluster size is impossible");
        }
        let l1_entries = u64::from(fields.l1_entries.get());
        if l1_entries * 8 > MAX_L1_BYTES || l1_entries < self.l1_entries() {
            return Err("its L1 table does not fit its size");
        }
        let refcount_bytes = u64::from(fields.refcount_table_clusters.get()) * self.cluster_size();
        if fields.refcount_order > 6 || !(1..=MAX_REFCOUNT_TABLE_BYTES).contains(&refcount_bytes) {
            return Err("its refcount table is impossible");
        }
        let offsets = [
            fields.l1_offset,
            fields.refcount_table_offset,
            fields.snapshots_offset,
        ];
        if offsets.iter().any(|at| at.get() % self.cluster_size() != 0) {
            return Err("a table does not begin at a cluster");
        }
        if u64::from(fields.header_len.get()) > self.cluster_size() {
            return Err("its header is longer than a cluster");
        }
        Ok(())
    }

    /// Reads what follows the fixed fields in the first `cluster`.
    fn read_rest(&mut self, cluster: &[u8]) -> Result<(), &'static str> {
        let header_len = self.fields.header_len.get() as usize;
        let compression = cluster[..header_len].get(VERSION_3_LEN);
        self.compression = match (compression, self.has(OTHER_COMPRESSION)) {
            (None | Some(0), false) => Compression::Deflate,
            (Some(1), true) => Compression::Zstd,
            _ => return Err("its kind of compression is unknown"),
        };
        let mut extensions_end = cluster.len();
        if self.fields.backing_name_offset != 0 {
            extensions_end = self.fields.backing_name_offset.get() as usize;
            let len = self.fields.backing_name_len.get() as usize;
            let name = cluster
                .get(extensions_end..)
                .and_then(|rest| rest.get(..len))
                .filter(|name| name.len() <= MAX_BACKING_NAME);
            self.backing_name = text(name.ok_or("the name of its backing file does not fit")?);
        }
        self.read_extensions(cluster.get(header_len..extensions_end).unwrap_or_default())?;
        if !self.has(DATA_FILE) {
            self.data_file_name = None;
        } else if self.data_file_name.is_none() {
            return Err("it needs a data file and names none");
        }
        Ok(())
    }

    /// Each extension is its kind, its length, and its data padded to 8 bytes.
    fn read_extensions(&mut self, mut rest: &[u8]) -> Result<(), &'static str> {
        const TOO_LONG: &str = "an extension of its header does not fit";
        while !rest.is_empty() {
            let ([kind, len], after) = <[U32; 2]>::read_from_prefix(rest).or(Err(TOO_LONG))?;
            let data = after.get(..len.get() as usize).ok_or(TOO_LONG)?;
            match kind.get() {
                END => break,
                BACKING_FORMAT => {
                    self.backing_format = text(data).map(|name| name.to_string_lossy().into());
                }
                DATA_FILE_NAME => self.data_file_name = text(data),
                _ => {}
            }
            let padded = data.len().next_multiple_of(8);
            rest = after.get(padded..).unwrap_or_default();
        }
        Ok(())
    }
}

fn read_fields(file: &ImageFile) -> Result<Fields, Error> {
    if file.peek(0, 4)? != MAGIC {
        return Err(file.error(Problem::NotQcow2));
    }
    let mut fields = Fields::new_zeroed();
    let bytes = file.bytes(0, VERSION_3_LEN as u64)?;
    fields.as_mut_bytes().copy_from_slice(&bytes);
    if fields.version == 2 {
        fields.as_mut_bytes()[VERSION_2_LEN..].fill(0);
        fields.refcount_order.set(USUAL_REFCOUNT_ORDER);
        fields.header_len.set(VERSION_2_LEN as u32);
    } else if fields.version == 3 && fields.header_len < VERSION_3_LEN as u32 {
        return Err(file.damaged("its header is too short"));
    }
    Ok(fields)
}

fn refuse_features(fields: &Fields, file: &ImageFile, convert: &str) -> Result<(), Error> {
    let features = fields.incompatible_features.get();
    let (feature, remedy) = if !matches!(fields.version.get(), 2 | 3) {
        let feature = format!("version {} of the qcow format", fields.version);
        (feature, "qcow2 has versions 2 and 3".to_owned())
    } else if fields.encryption != 0 {
        let remedy = "decrypt it with `qemu-img convert --object secret,... --image-opts`";
        ("encryption".to_owned(), remedy.to_owned())
    } else if features & CORRUPT != 0 {
        let path = shell_word(file.path());
        let remedy = format!("mend it with `qemu-img check -r all {path}`");
        ("the corrupt flag".to_owned(), remedy)
    } else if features & !KNOWN_FEATURES != 0 {
        let feature = format!("the unknown features {:#x}", features & !KNOWN_FEATURES);
        (feature, convert.to_owned())
    } else {
        return Ok(());
    };
    Err(file.error(Problem::Feature { feature, remedy }))
}

/// A name as QEMU takes it: up to its first NUL, in any encoding, and absent if it is empty.
fn text(bytes: &[u8]) -> Option<PathBuf> {
    let name = bytes.split(|&byte| byte == 0).next()?;
    (!name.is_empty()).then(|| OsStr::from_bytes(name).into())
}
