//! What fsck does when it cannot trust or understand the superblock, and its other refusals.

use crate::format::Superblock;
use crate::image::Image;
use crate::support::{MIB, pattern};

#[test]
fn what_is_not_tinyfs_is_said_to_be_so() {
    for image in [
        Image::blank(0),
        Image::blank(MIB),
        Image::holding(&pattern(1, 9000)),
    ] {
        image.fsck(&["-y"]).failure(8, "no tinyfs filesystem");
    }
}

#[test]
fn what_it_cannot_read_is_refused_by_name() {
    let refuse = |words, change: fn(&mut Superblock)| {
        let image = Image::varied();
        image.superblock(change);
        let before = image.bytes();
        image.fsck(&["-y"]).failure(8, words);
        assert!(image.bytes() == before);
    };
    refuse("format version 2", |it| it.version.set(2));
    refuse("incompatible features 0x4", |it| {
        it.incompatible_features.set(4)
    });
    refuse("journal_blocks is 63", |it| it.journal_blocks.set(63));
    refuse("inode_count is 0", |it| it.inode_count.set(0));
    refuse("block_count is 100", |it| it.block_count.set(100));
    refuse("block_count is 18446744073709551615", |it| {
        it.block_count.set(u64::MAX)
    });
    refuse("needs at least 1052672", |it| it.block_count.set(257));
}

#[track_caller]
fn assert_left_alone(image: &Image, words: &str) {
    let before = image.bytes();
    let outcome = image.fsck(&["-y"]);
    assert_eq!(outcome.code, Some(4), "{outcome:?}");
    assert!(outcome.stdout.contains("cannot mend") && outcome.stdout.contains(words));
    assert!(image.bytes() == before);
}

#[test]
fn an_unknown_write_feature_allows_a_check_but_no_repair() {
    let image = Image::varied();
    image.superblock(|it| it.write_features.set(2));
    image.fsck(&["-n"]).success();
    image.superblock(|it| it.free_blocks += 1);
    assert_left_alone(&image, "write features 0x2");
}

#[test]
fn a_wrong_checksum_is_mended_only_if_the_rest_agrees() {
    let spoil = |offset: usize| {
        let image = Image::varied();
        let mut block = image.read(0);
        block.body[offset] ^= 1;
        image.write(0, &block);
        image
    };
    spoil(std::mem::offset_of!(Superblock, free_blocks)).assert_mended("checksum is wrong");
    assert_left_alone(
        &spoil(std::mem::offset_of!(Superblock, journal_blocks)),
        "does not agree",
    );
}

#[test]
fn the_options_follow_fsck_8() {
    let image = Image::varied();
    image.fsck(&["-n", "-y"]).failure(16, "cannot be used with");
    image.fsck(&["-f", "-a", "-p"]).success();
    let before = image.bytes();
    image.fsck(&["-fy"]).success();
    assert!(image.bytes() == before, "-y wrote to a clean image");
}
