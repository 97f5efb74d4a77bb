//! Replay, with records written here from the format's description.

use zerocopy::IntoBytes;

use crate::folder::B_FILE;
use crate::format::*;
use crate::image::Image;

/// Writes the record with the `index`th sequence number at block `place`.
fn write_record(image: &Image, place: u64, index: u64, images: &[Block]) {
    let checksums: Vec<_> = images.iter().map(|image| image.header.checksum).collect();
    let first = image.superblock(|it| it.journal_sequence.get());
    let record = Record {
        sequence: first.wrapping_add(index).into(),
        count: (images.len() as u32).into(),
        images_checksum: crc32c::crc32c(checksums.as_bytes()).into(),
    };
    image.write(place, &Block::sealed(KIND_RECORD, place, record.as_bytes()));
    for (place, block) in (place + 1..).zip(images) {
        image.write(place, block);
    }
}

/// The inode table's block as it is when the file `b` has this size.
fn table_with_size(size: u64) -> Block {
    let image = Image::varied();
    image.inode(B_FILE, |it| it.size.set(size));
    image.read(image.find(KIND_INODES)[0])
}

/// Two records, at blocks 1 and 3, which cut `b` from 5 bytes to 4 and then to 3.
fn with_two_records() -> Image {
    let image = Image::varied();
    image.superblock(|it| it.journal_sequence.set(u64::MAX));
    write_record(&image, 1, 0, &[table_with_size(4)]);
    write_record(&image, 3, 1, &[table_with_size(3), image.read(0)]);
    image
}

fn size_of_b(image: &Image) -> u64 {
    image.extract().join("b").metadata().unwrap().len()
}

#[test]
fn a_check_replays_in_memory_and_a_repair_on_the_device() {
    let image = with_two_records();
    let before = image.bytes();
    assert_eq!(size_of_b(&image), 3);
    assert!(image.bytes() == before);

    assert!(image.fsck(&["-y"]).success().contains("journal records: 2"));
    assert_eq!(image.inode(B_FILE, |it| it.size), 3);
    assert_eq!(image.superblock(|it| it.journal_sequence), 2);
    assert!(!image.fsck(&["-n"]).success().contains("journal records"));
}

#[test]
fn the_journal_ends_at_a_record_that_is_not_valid() {
    let cuts: [fn(&Image); 6] = [
        |it| it.edit(3, |record| record[0] ^= 4),
        |it| it.edit(3, |record| record[8] = 0),
        |it| it.edit(3, |record| record[8..12].fill(0xff)),
        |it| it.write(4, &table_with_size(2)),
        |it| it.write(3, &it.read(1)),
        |it| {
            let mut torn = it.read(4);
            torn.body[3000] ^= 1;
            it.write(4, &torn);
        },
    ];
    for cut in cuts {
        let image = with_two_records();
        cut(&image);
        assert_eq!(size_of_b(&image), 4);
    }
}

#[test]
fn a_record_may_fill_the_journal() {
    let image = Image::varied();
    write_record(&image, 1, 0, &[table_with_size(1); 63]);
    assert_eq!(size_of_b(&image), 1);
}

#[test]
fn an_image_with_no_possible_home_is_damage() {
    let resized = Image::varied();
    resized.superblock(|it| it.inode_count += 1);
    let node_at = |home| Block::sealed(KIND_NODE, home, &[]);
    for stray in [node_at(0), node_at(64), node_at(256), resized.read(0)] {
        let image = with_two_records();
        write_record(&image, 3, 1, &[table_with_size(3), stray]);
        write_record(&image, 6, 2, &[table_with_size(2)]);
        image.assert_mended("impossible image");
        assert_eq!(size_of_b(&image), 4);
    }
}
