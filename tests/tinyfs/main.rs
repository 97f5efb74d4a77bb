//! `mkfs.tinyfs` and `fsck.tinyfs` as black boxes, on image files.

#[path = "../../src/tinyfs/format.rs"]
mod format;
#[path = "../support/mod.rs"]
mod support;

mod corruptions;
mod damage;
mod extract;
mod folder;
mod header;
mod image;
mod journal;
mod mkfs;
mod sample;
mod superblock;
