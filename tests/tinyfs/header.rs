//! Holds the Rust view of the format against the C one, by having the C compiler assert it.

use std::fmt::Write;
use std::mem::offset_of;
use std::process::Command;

use crate::format::*;
use crate::support::Outcome;

const HEADER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/guest/tinyfs/format.h");

/// Pairs each C expression with the value that Rust gives it.
macro_rules! constants {
    ($($name:ident)*) => {
        [$((format!("TINYFS_{}", stringify!($name)), $name as u64)),*]
    };
}

/// The Rust structures leave out the block header, so C's offsets are `$skip` larger.
macro_rules! structure {
    ($facts:ident, $rust:ident = $c:literal + $skip:literal: $($field:ident)*) => {
        // Naming every field here makes the compiler refuse a list that misses one.
        let $rust { $($field),* } = zerocopy::FromZeros::new_zeroed();
        $facts.push((format!("sizeof(struct {})", $c), $skip + size_of::<$rust>() as u64));
        $(
            let name = stringify!($field).trim_start_matches("r#");
            let offset = $skip + offset_of!($rust, $field) as u64;
            let size = size_of_val(&$field) as u64;
            $facts.push((format!("__builtin_offsetof(struct {}, {name})", $c), offset));
            $facts.push((format!("sizeof(((struct {} *)0)->{name})", $c), size));
        )*
    };
}

fn rust_view() -> Vec<(String, u64)> {
    let mut facts = Vec::from(constants! {
        VERSION BLOCK_SIZE BODY_SIZE CHECKSUM_START BITS_PER_BITMAP INODES_PER_BLOCK ROOT_INODE
        ROOT_SIZE MAX_BLOCKS MAX_FILE_SIZE MAX_INODES MAX_NAME MAX_LEVEL MAX_VALUE
        MAX_EXTENT_BLOCKS MAX_SYMLINK MAX_XATTR_VALUE JOURNAL_START MIN_JOURNAL_BLOCKS
        MAX_JOURNAL_BLOCKS INDEX_BITS HASH_BITS COLLISION_BITS PIECE_BITS ITEM_EXTENT ITEM_ENTRY
        ITEM_SYMLINK ITEM_XATTR EXTENT_UNWRITTEN
    });
    for (name, kind) in [
        ("SUPER", KIND_SUPER),
        ("RECORD", KIND_RECORD),
        ("BLOCK_BITMAP", KIND_BLOCK_BITMAP),
        ("INODE_BITMAP", KIND_INODE_BITMAP),
        ("INODES", KIND_INODES),
        ("NODE", KIND_NODE),
    ] {
        facts.push((
            format!("TINYFS_KIND_{name}"),
            u32::from_le_bytes(kind).into(),
        ));
    }
    structure!(facts, Header = "tinyfs_header" + 0: kind checksum block);
    structure!(facts, Superblock = "tinyfs_super" + 16: version incompatible_features
        write_features journal_blocks block_count inode_count free_inodes free_blocks
        journal_sequence initialised first_orphan reserved uuid label);
    structure!(facts, Record = "tinyfs_record" + 16: sequence count images_checksum);
    structure!(facts, Node = "tinyfs_node" + 0: owner level count);
    structure!(facts, Slot = "tinyfs_slot" + 0: key offset);
    structure!(facts, Extent = "tinyfs_extent" + 0: start length flags);
    structure!(facts, Entry = "tinyfs_entry" + 0: inode r#type);
    structure!(facts, Xattr = "tinyfs_xattr" + 0: value_length name_length);
    structure!(facts, Inode = "tinyfs_inode" + 0: mode reserved links uid gid size blocks atime
        mtime ctime birth_time device next_orphan root);
    facts
}

#[test]
fn c_and_rust_agree_on_every_constant_offset_and_size() {
    let mut source = format!("#include \"{HEADER}\"\n");
    for (expression, value) in rust_view() {
        writeln!(
            source,
            "_Static_assert({expression} == {value}ULL, \"Rust differs\");"
        )
        .unwrap();
    }
    let file = tempfile::NamedTempFile::with_suffix(".c").unwrap();
    std::fs::write(&file, source).unwrap();
    Outcome::of(Command::new("cc").arg("-fsyntax-only").arg(file.path())).success();
}
