//! Each kind of damage is named, is mended, and costs only the files that it touched.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;
use std::sync::LazyLock;

use zerocopy::FromZeros;

use crate::folder::*;
use crate::format::*;
use crate::image::Image;
use crate::support::{MIB, pattern};

/// Damages an image and mends it. Only paths that start with one of `touched` may have changed.
#[track_caller]
fn mend(words: &str, touched: &[&str], damage: impl FnOnce(&Image)) -> Image {
    static SOUND: LazyLock<BTreeMap<PathBuf, String>> =
        LazyLock::new(|| describe(&Image::varied().extract()));
    let image = Image::varied();
    damage(&image);
    image.assert_mended(words);
    let mended = describe(&image.extract());
    for path in SOUND.keys().chain(mended.keys()) {
        if !touched.iter().any(|start| path.starts_with(start)) {
            assert_eq!(mended.get(path), SOUND.get(path), "{words}: {path:?}");
        }
    }
    image
}

const LOST: &str = "lost+found";

fn spoil_checksum(image: &Image, number: u64) {
    let mut block = image.read(number);
    block.header.checksum ^= 1;
    image.write(number, &block);
}

#[test]
fn checksums() {
    for (kind, words) in [
        (KIND_BLOCK_BITMAP, "of the block bitmap is damaged"),
        (KIND_INODE_BITMAP, "of the inode bitmap is damaged"),
        (KIND_INODES, "of the inode table is damaged"),
        (KIND_NODE, "the checksum of node"),
    ] {
        mend(words, &[], |it| spoil_checksum(it, it.find(kind)[0]));
    }
}

#[test]
fn bitmaps_and_counts() {
    let flip =
        |kind, byte: usize| move |it: &Image| it.edit(it.find(kind)[0], |bits| bits[byte] ^= 2);
    mend(
        "block bitmap is wrong, first at bit 1",
        &[],
        flip(KIND_BLOCK_BITMAP, 0),
    );
    mend(
        "block bitmap is wrong, first at bit 32001",
        &[],
        flip(KIND_BLOCK_BITMAP, 4000),
    );
    mend(
        "inode bitmap is wrong, first at bit 81",
        &[],
        flip(KIND_INODE_BITMAP, 10),
    );
    mend("free blocks", &[], |it| {
        it.superblock(|it| it.free_blocks += 1)
    });
    mend("free inodes", &[], |it| {
        it.superblock(|it| it.free_inodes -= 1)
    });
    mend("initialised past its end", &[], |it| {
        it.superblock(|it| it.initialised[1].set(9))
    });
    mend("not initialised as far", &[], |it| {
        it.superblock(|it| it.initialised[0].set(0))
    });
}

#[test]
fn inodes() {
    mend("no known type", &["b"], |it| {
        it.inode(B_FILE, |it| it.mode.set(0o170644))
    });
    mend("inode 15: mode 0o0", &[], |it| {
        it.inode(15, |it| it.uid.set(1))
    });
    mend("blocks is 9, not 3", &[], |it| {
        it.inode(A_FILE, |it| it.blocks.set(9))
    });
    mend("links is 5, not 1", &[], |it| {
        it.inode(A_FILE, |it| it.links.set(5))
    });
    mend("links is 2, not 3", &[], |it| {
        it.inode(DIR, |it| it.links.set(2))
    });
    for (number, words) in [(DIR, "7, not 4096"), (LINK, "7, not 1"), (FIFO, "7, not 0")] {
        mend(words, &[], |it| it.inode(number, |it| it.size.set(7)));
    }
    for (size, words) in [(1, "past its size"), (u64::MAX, "not 12288")] {
        let image = mend(words, &["a"], |it| it.inode(A_FILE, |it| it.size.set(size)));
        let bytes = fs::read(image.extract().join("a")).unwrap();
        assert!(bytes.starts_with(&pattern(1, 10_000)));
    }
}

#[test]
fn trees() {
    mend("has the owner 3", &[], |it| {
        it.root(A_FILE, |it| it.header().owner.set(3))
    });
    mend("root has level 5", &["a"], |it| {
        it.root(A_FILE, |it| it.header().level.set(5))
    });
    mend("only 1 of a node's 999", &[], |it| {
        it.root(A_FILE, |it| it.header().count.set(999))
    });
    mend("first key", &[], |it| {
        it.root(MANY, |it| it.slot(0).key.set(1))
    });
    let sparse = |words, damage: fn(&Image)| mend(words, &["sparse"], damage);
    sparse("is empty", |it| {
        it.node(SPARSE, 0, |it| it.header().count.set(0))
    });
    sparse("is not its node", |it| {
        it.node(SPARSE, 0, |it| it.header().owner.set(2))
    });
    sparse("is not its node", |it| {
        it.node(SPARSE, 0, |it| it.header().level.set(1))
    });
    sparse("do not rise", |it| {
        it.node(SPARSE, 0, |it| it.slot(3).key -= 2)
    });
    sparse("only 2 of", |it| {
        it.node(SPARSE, 0, |it| it.slot(2).offset.set(5000))
    });
    sparse("outside the data area", |it| {
        it.root(SPARSE, |it| it.value(0).fill(0xff))
    });
    sparse("not 8 bytes", |it| {
        it.root(SPARSE, |it| it.slot(0).offset.set(9))
    });
    let point_at = |level, slot| {
        move |it: &Image| {
            let target = it.node_of(MANY, level).to_le_bytes();
            it.node(MANY, 1, |node| node.value(slot).copy_from_slice(&target));
        }
    };
    mend("in its tree twice", &["many"], point_at(0, 1));
    mend("is not its node", &["many"], point_at(1, 0));
    mend("outside its node's range", &["many"], |it| {
        it.node(MANY, 1, |it| it.slot(1).key += 1)
    });
}

#[test]
fn extents() {
    let extent =
        |words, damage: fn(&mut Extent)| mend(words, &["a"], |it| it.extent(A_FILE, damage));
    extent("length is out of range", |it| it.length.set(0));
    extent("unknown flags", |it| it.flags.set(2));
    extent("outside the data area", |it| it.start.set(1));
    extent("outside the data area", |it| it.start.set(u64::MAX));
    // The file that is wrong about its own block count loses, though its number is lower.
    extent("are taken", |it| it.length += 1);
    mend("not 16 bytes", &["a"], |it| {
        it.root(A_FILE, |it| it.slot(0).offset.set(15))
    });
    mend("out of range", &["a"], |it| {
        it.root(A_FILE, |it| it.slot(0).key += MAX_BLOCKS - 2)
    });
    mend("overlaps", &["sparse"], |it| {
        it.node(SPARSE, 0, |it| it.value(0)[8] = 3)
    });
    mend("does not belong", &["a"], |it| {
        it.root(A_FILE, |it| it.slot(0).key += 1 << INDEX_BITS)
    });
}

#[test]
fn targets_and_attributes() {
    mend("holds a NUL", &["link"], |it| {
        it.root(LINK, |it| it.value(0).fill(0))
    });
    mend("no target", &["link"], |it| {
        it.root(LINK, |it| it.header().count.set(0))
    });
    mend("piece is missing", &["long-link"], |it| {
        it.node(LONG_LINK, 0, |it| it.slot(2).key += 9)
    });
    mend("lengths are wrong", &["tagged"], |it| {
        it.node(TAGGED, 0, |it| it.value(0)[0] ^= 1)
    });
    mend("not the name's hash", &["tagged"], |it| {
        it.node(TAGGED, 0, |it| it.value(0)[9] = b'u')
    });
}

#[test]
fn entries() {
    let point_at =
        |number: u32| move |it: &Image| it.entry(INNER, "deep", |it, _| it.inode.set(number));
    let touched = ["dir/inner/deep", LOST];
    mend("free or deleted", &touched, point_at(100));
    mend("free or deleted", &touched, point_at(0));
    mend("already has its place", &touched, point_at(ROOT));
    mend("already has its place", &touched, point_at(INNER));
    mend("of another type", &[], |it| {
        it.entry(INNER, "deep", |it, _| it.r#type = 4)
    });
    mend("not the name's hash", &[], |it| {
        it.root(INNER, |it| it.slot(0).key ^= 1 << 20)
    });
    mend("appears twice", &["many"], |it| {
        let first = it.node(MANY, 0, |it| it.value(0).to_vec());
        it.node(MANY, 0, |it| it.value(1).copy_from_slice(&first));
    });
}

#[test]
fn a_directory_that_is_cut_off_keeps_its_tree() {
    let image = mend("inode 11: no path", &["dir", LOST], |it| {
        it.entry(DIR, "inner", |entry, _| entry.inode.set(0));
    });
    assert_eq!(
        fs::read(image.extract().join("lost+found/#11/deep")).unwrap(),
        b"deep"
    );
}

#[test]
fn a_loop_of_directories_is_opened() {
    let image = mend("already has its place", &["dir", LOST], |it| {
        let directory = it.inode(DIR, |it| it.entry(DIR));
        it.entry(INNER, "deep", |entry, _| *entry = directory);
        it.entry(ROOT, "dir", |entry, _| entry.inode.set(0));
    });
    assert!(image.extract().join("lost+found/#4/inner").is_dir());
}

#[test]
fn a_missing_root_is_made_anew() {
    let image = mend("root directory is missing", &[""], |it| {
        it.inode(ROOT, Inode::zero)
    });
    assert_eq!(
        fs::read(image.extract().join("lost+found/#3")).unwrap(),
        b"short"
    );
}

#[test]
fn lost_files_find_a_place_when_names_and_inodes_are_taken() {
    let source = tempfile::tempdir().unwrap();
    for name in ["#4", LOST, "victim"] {
        fs::write(source.path().join(name), name).unwrap();
    }
    for (inodes, place) in [("5", "lost+found.1/#4"), ("4", "#4.1")] {
        let image = Image::blank(MIB);
        image
            .mkfs(&["-N", inodes, "-d", source.path().to_str().unwrap()])
            .success();
        image.entry(ROOT, "victim", |entry, _| entry.inode.set(0));
        image.assert_mended("no path");
        assert_eq!(fs::read(image.extract().join(place)).unwrap(), b"victim");
    }
}

#[test]
fn orphans() {
    let list = |it: &Image, first: u32| it.superblock(|it| it.first_orphan.set(first));
    for first in [ROOT, DIR, 100, u32::MAX] {
        mend("cannot be an orphan", &[], |it| list(it, first));
    }
    mend("not on the list", &[], |it| {
        it.inode(A_FILE, |it| it.next_orphan.set(3))
    });
    mend("no links but is not an orphan", &[], |it| {
        it.inode(A_FILE, |it| it.links.set(0))
    });
    mend("loops", &[], |it| {
        list(it, A_FILE);
        it.inode(A_FILE, |it| it.next_orphan.set(A_FILE));
    });
    mend("deleted but not empty", &["dir", LOST], |it| {
        list(it, INNER);
        it.inode(INNER, |it| it.links.set(0));
    });
}

#[test]
fn a_partly_truncated_file_is_no_damage() {
    let image = Image::varied();
    image.superblock(|it| it.first_orphan.set(A_FILE));
    image.inode(A_FILE, |it| it.size.set(5));
    assert_eq!(
        fs::read(image.extract().join("a")).unwrap(),
        pattern(1, 10_000)[..5]
    );
}
