//! What `mkfs.tinyfs` makes, and what it refuses.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::process::Command;

use rustix::pty::{self, OpenptFlags};

use crate::folder;
use crate::format::{BLOCK_SIZE, Superblock};
use crate::image::{Image, UUID};
use crate::support::{GIB, MIB, Outcome, pattern};

#[test]
fn a_folder_comes_back_the_same_from_a_device_full_of_garbage() {
    let source = folder::varied();
    let image = Image::holding(&pattern(7, 2 * MIB as usize + 100));
    image
        .mkfs(&["-d", source.path().to_str().unwrap()])
        .success();
    assert_eq!(
        folder::describe(&image.extract()),
        folder::describe(source.path())
    );
}

#[test]
fn it_overwrites_an_old_filesystem_without_asking() {
    let image = Image::varied();
    assert_eq!(image.mkfs(&["-q"]).success(), "");
    assert!(folder::describe(&image.extract()).is_empty());
}

#[test]
fn a_huge_device_costs_a_few_blocks() {
    for size in [1024 * GIB, 1 << 60] {
        let image = Image::blank(size);
        image.mkfs(&[]).success();
        let written = image.path().metadata().unwrap().blocks() * 512;
        assert!(written <= 20 * BLOCK_SIZE, "{written} bytes were written");
        assert_eq!(
            image.read(0).parse::<Superblock>().block_count,
            size / BLOCK_SIZE
        );
        image.fsck(&["-n"]).success();
    }
}

#[test]
fn the_options_reach_the_superblock() {
    let image = Image::blank(64 * MIB);
    let label = "é".repeat(32);
    image
        .mkfs(&["-L", &label, "-U", UUID, "-N", "16", "-J", "64"])
        .success();
    let superblock: Superblock = image.read(0).parse();
    assert_eq!(superblock.label, label.as_bytes());
    assert_eq!(superblock.uuid, std::array::from_fn(|index| index as u8));
    assert_eq!(superblock.inode_count, 16);
    assert_eq!(superblock.journal_blocks, 64);
    let report = image.fsck(&[]).success();
    assert!(report.contains(&label) && report.contains(UUID), "{report}");
}

#[test]
fn a_file_may_span_bitmap_blocks_and_have_huge_holes() {
    let source = Image::blank(2048 * GIB);
    let chunk = pattern(3, MIB as usize);
    for offset in (0..130).map(|index| index * MIB).chain([1024 * GIB]) {
        source.file().write_all_at(&chunk, offset).unwrap();
    }
    let image = Image::blank(256 * MIB);
    image
        .mkfs(&["-d", source.beside("").to_str().unwrap()])
        .success();
    let copy = File::open(image.extract().join("image")).unwrap();
    let status = copy.metadata().unwrap();
    assert_eq!(
        (status.len(), status.blocks() * 512),
        (2048 * GIB, 131 * MIB)
    );
    for offset in [0, 129 * MIB, 1024 * GIB] {
        let mut bytes = vec![0; chunk.len()];
        copy.read_exact_at(&mut bytes, offset).unwrap();
        assert!(bytes == chunk, "wrong data at {offset}");
    }
}

#[test]
fn a_refusal_names_its_cause_and_leaves_the_device_alone() {
    let image = Image::varied();
    let before = image.bytes();
    fs::create_dir(image.beside("big")).unwrap();
    fs::write(image.beside("big/file"), vec![1; MIB as usize]).unwrap();
    let long_label = "x".repeat(65);
    for (options, status, words) in [
        (&["-L", &long_label][..], 2, "65 bytes"),
        (&["-U", "nonsense"], 2, "--uuid"),
        (&["-J", "63"], 2, "64..=32768"),
        (&["-N", "0"], 2, "--inodes"),
        (&["-J", "256"], 1, "needs at least"),
        (&["-d", "absent"], 1, "\"absent\": No such file"),
        (&["-d", ""], 2, "--directory"),
        (&["-d", "big/file"], 1, "Not a directory"),
        (
            &["-d", "big"],
            1,
            "\"big/file\": the filesystem has no free block",
        ),
        (&["-d", "big", "-N", "1"], 1, "--inodes"),
        (&["-d", "."], 1, "cannot hold itself"),
    ] {
        image.mkfs(options).failure(status, words);
        assert!(image.bytes() == before, "{options:?} changed the image");
    }
}

#[test]
fn the_size_that_it_asks_for_is_enough() {
    for size in [0, 4096, 500_000] {
        let refusal = Image::blank(size).mkfs(&[]).stderr;
        let needed = refusal.trim().rsplit(' ').next().unwrap().parse().unwrap();
        let image = Image::blank(needed);
        image.mkfs(&[]).success();
        image.fsck(&[]).success();
    }
}

#[test]
fn owners_and_special_files_are_copied() {
    let image = Image::varied();
    let fifo = image.inode(folder::FIFO, |it| *it);
    let ours = image.path().metadata().unwrap();
    assert!(fifo.file_type().is_fifo());
    assert_eq!((fifo.uid.get(), fifo.gid.get()), (ours.uid(), ours.gid()));
}

fn mkfs_command(image: &Image, arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_mkfs-tinyfs"));
    command.args(arguments).current_dir(image.beside(""));
    command
}

/// Runs it on a terminal where `typed` was typed. Returns its status and all that was shown.
fn mkfs_on_terminal(image: &Image, arguments: &[&str], typed: &str) -> (i32, String) {
    let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
    let mut person = File::from(pty::openpt(flags).unwrap());
    pty::unlockpt(&person).unwrap();
    let terminal = pty::ioctl_tiocgptpeer(&person, flags).unwrap();
    person.write_all(typed.as_bytes()).unwrap();
    let status = mkfs_command(image, arguments)
        .stdin(terminal.try_clone().unwrap())
        .stdout(terminal.try_clone().unwrap())
        .stderr(terminal)
        .status();
    let mut shown = Vec::new();
    // A terminal that nobody holds any more ends with an error.
    person.read_to_end(&mut shown).unwrap_err();
    let status = status.unwrap().code().unwrap();
    (status, String::from_utf8(shown).unwrap())
}

#[test]
fn on_a_terminal_it_asks_before_it_overwrites_anything() {
    let ext4 = Image::blank(MIB);
    ext4.file().write_all_at(b"\x53\xef", 0x438).unwrap();
    for (image, holds) in [
        (ext4, "ext4"),
        (Image::varied(), "a tinyfs"),
        (Image::holding(&vec![7; MIB as usize]), "unknown"),
    ] {
        let before = image.bytes();
        for refusal in ["\n", "n\n", "yesterday\n", "\x04"] {
            let (status, shown) = mkfs_on_terminal(&image, &["image", "2M"], refusal);
            assert!(status == 1 && shown.contains(holds), "{status}: {shown}");
            assert!(image.bytes() == before, "{refusal:?} changed the image");
        }
        assert_eq!(mkfs_on_terminal(&image, &["image"], " Yes\n").0, 0);
        assert!(folder::describe(&image.extract()).is_empty());
    }
}

#[test]
fn it_does_not_ask_about_a_blank_device_or_when_forced() {
    let image = Image::blank(MIB);
    for arguments in [&["image"][..], &["-F", "image"], &["new", "1M"]] {
        let (status, shown) = mkfs_on_terminal(&image, arguments, "n\n");
        assert!(status == 0 && !shown.contains('?'), "{status}: {shown}");
    }
}

#[test]
fn a_size_makes_grows_or_leaves_part_of_an_image() {
    let image = Image::blank(0);
    fs::remove_file(image.path()).unwrap();
    for (size, filesystem, file) in [("2M", 2, 2), ("3 MiB", 3, 3), ("1048577B", 1, 3)] {
        Outcome::of(&mut mkfs_command(&image, &["image", size])).success();
        let blocks = image.read(0).parse::<Superblock>().block_count;
        assert_eq!(blocks, filesystem * MIB / BLOCK_SIZE);
        assert_eq!(image.path().metadata().unwrap().len(), file * MIB);
        image.fsck(&[]).success();
    }
}

#[test]
fn a_refused_size_makes_no_file() {
    let image = Image::blank(0);
    for (arguments, status, words) in [
        (&["new"][..], 1, "give a size"),
        (&["new", "65536"], 2, "give a unit"),
        (&["new", "100K"], 1, "needs at least"),
        (&["new", "2E"], 1, "1 EiB"),
        (&["new", "1M", "-d", "absent"], 1, "absent"),
    ] {
        Outcome::of(&mut mkfs_command(&image, arguments)).failure(status, words);
        assert!(!image.beside("new").exists(), "{arguments:?} made a file");
    }
}
