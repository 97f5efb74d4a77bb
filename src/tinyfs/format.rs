//! The on-disk structures, field for field those of guest/tinyfs/format.h. A test compiles that
//! header and compares every offset, size and constant.
//!
//! Any bytes are a valid value of these types, so nothing here implies that they were checked.

use zerocopy::little_endian::{I64, U16, U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};

pub const VERSION: u32 = 1;
pub const BLOCK_SIZE: u64 = 4096;
pub const BODY_SIZE: usize = 4080;
pub const CHECKSUM_START: usize = 8;
pub const BITS_PER_BITMAP: u64 = 32_640;
pub const INODES_PER_BLOCK: u64 = 15;
pub const ROOT_INODE: u32 = 1;
pub const ROOT_SIZE: usize = 200;

pub const MAX_BLOCKS: u64 = 1 << 48;
pub const MAX_FILE_SIZE: u64 = 1 << 60;
pub const MAX_INODES: u32 = 0x7fff_ffff;
pub const MAX_NAME: usize = 255;
pub const MAX_LEVEL: u16 = 4;
pub const MAX_VALUE: usize = 1024;
pub const MAX_EXTENT_BLOCKS: u64 = 0x7fff_ffff;
pub const MAX_SYMLINK: usize = 4095;
pub const MAX_XATTR_VALUE: usize = 4096;

pub const KIND_SUPER: [u8; 4] = *b"tiny";
pub const KIND_RECORD: [u8; 4] = *b"jrnl";
pub const KIND_BLOCK_BITMAP: [u8; 4] = *b"bmap";
pub const KIND_INODE_BITMAP: [u8; 4] = *b"imap";
pub const KIND_INODES: [u8; 4] = *b"inod";
pub const KIND_NODE: [u8; 4] = *b"node";

pub const JOURNAL_START: u64 = 1;
pub const MIN_JOURNAL_BLOCKS: u32 = 64;
pub const MAX_JOURNAL_BLOCKS: u32 = 32_768;

pub const INDEX_BITS: u32 = 56;
pub const HASH_BITS: u32 = 22;
pub const COLLISION_BITS: u32 = 8;
pub const PIECE_BITS: u32 = 8;
pub const ITEM_EXTENT: u8 = 1;
pub const ITEM_ENTRY: u8 = 2;
pub const ITEM_SYMLINK: u8 = 3;
pub const ITEM_XATTR: u8 = 4;
pub const EXTENT_UNWRITTEN: u32 = 1;

/// Gives each structure C's field order, no padding, and conversions from and to bytes.
macro_rules! on_disk {
    ($($structure:item)*) => {$(
        #[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
        #[repr(C)]
        $structure
    )*};
}

on_disk! {
    pub struct Header {
        pub kind: [u8; 4],
        pub checksum: U32,
        pub block: U64,
    }

    /// A metadata block. A block of file data travels in the same type, as plain bytes.
    pub struct Block {
        pub header: Header,
        pub body: [u8; BODY_SIZE],
    }

    /// The body of block 0.
    pub struct Superblock {
        pub version: U32,
        pub incompatible_features: U32,
        pub write_features: U32,
        pub journal_blocks: U32,
        pub block_count: U64,
        pub inode_count: U32,
        pub free_inodes: U32,
        pub free_blocks: U64,
        pub journal_sequence: U64,
        pub initialised: [U64; 3],
        pub first_orphan: U32,
        pub reserved: U32,
        pub uuid: [u8; 16],
        pub label: [u8; 64],
    }

    /// The body of the block that opens a transaction in the journal.
    pub struct Record {
        pub sequence: U64,
        pub count: U32,
        pub images_checksum: U32,
    }

    /// The start of a tree node. Its slots follow.
    pub struct Node {
        pub owner: U32,
        pub level: U16,
        pub count: U16,
    }

    pub struct Slot {
        pub key: U64,
        pub offset: U16,
    }

    pub struct Extent {
        pub start: U64,
        pub length: U32,
        pub flags: U32,
    }

    /// The start of a directory entry. Its name follows.
    pub struct Entry {
        pub inode: U32,
        pub r#type: u8,
    }

    /// The start of an extended attribute. Its name and value follow.
    pub struct Xattr {
        pub value_length: U16,
        pub name_length: u8,
    }

    pub struct Inode {
        pub mode: U16,
        pub reserved: U16,
        pub links: U32,
        pub uid: U32,
        pub gid: U32,
        pub size: U64,
        pub blocks: U64,
        pub atime: I64,
        pub mtime: I64,
        pub ctime: I64,
        pub birth_time: I64,
        pub device: U32,
        pub next_orphan: U32,
        pub root: [u8; ROOT_SIZE],
    }
}

impl Block {
    /// The block that belongs at `home` and holds `body`, padded with zeros.
    pub fn sealed(kind: [u8; 4], home: u64, body: &[u8]) -> Self {
        let mut block = Self::new_zeroed();
        block.header.kind = kind;
        block.header.block.set(home);
        block.body[..body.len()].copy_from_slice(body);
        block.seal();
        block
    }

    pub fn seal(&mut self) {
        self.header.checksum.set(self.checksum());
    }

    /// Whether the header says that this is the block of this kind that belongs at `home`.
    pub fn claims_to_be(&self, kind: [u8; 4], home: u64) -> bool {
        self.header.kind == kind && self.header.block.get() == home
    }

    pub fn is_sound(&self, kind: [u8; 4], home: u64) -> bool {
        self.claims_to_be(kind, home) && self.checksum_is_right()
    }

    pub fn checksum_is_right(&self) -> bool {
        self.header.checksum.get() == self.checksum()
    }

    /// The structure at the start of the body.
    pub fn parse<T: FromBytes>(&self) -> T {
        let (structure, _) = T::read_from_prefix(&self.body).expect("structures fit in a body");
        structure
    }

    fn checksum(&self) -> u32 {
        crc32c::crc32c(&self.as_bytes()[CHECKSUM_START..])
    }
}

impl Inode {
    pub fn file_type(&self) -> rustix::fs::FileType {
        rustix::fs::FileType::from_raw_mode(self.mode.get().into())
    }

    /// The entry that names this inode, whose number is `number`.
    pub fn entry(&self, number: u32) -> Entry {
        Entry {
            inode: number.into(),
            r#type: (self.mode.get() >> 12) as u8,
        }
    }
}
