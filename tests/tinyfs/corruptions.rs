//! Seeded corruptions of small images. fsck must not panic or hang, and after `-y` an image is
//! clean unless fsck said that it cannot mend it.
//!
//! `TINYFS_SEEDS=FIRST..END` chooses the seeds. `TINYFS_KEEP=DIR` keeps each image as
//! `SEED.damaged` and `SEED.mended`, which is how the guest's corruption test gets them.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::Path;

use rand_core::{RngCore, SeedableRng};
use rand_pcg::Pcg64;
use zerocopy::{FromBytes, FromZeros, IntoBytes};

use crate::format::*;
use crate::image::Image;
use crate::sample;

const KINDS: [[u8; 4]; 10] = [
    KIND_SUPER,
    KIND_RECORD,
    KIND_BLOCK_BITMAP,
    KIND_INODE_BITMAP,
    KIND_INODES,
    KIND_INODES,
    KIND_INODES,
    KIND_NODE,
    KIND_NODE,
    KIND_NODE,
];

struct Dice(Pcg64);

impl Dice {
    fn below(&mut self, end: usize) -> usize {
        self.0.next_u64() as usize % end
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())]
    }

    /// A place at or just after a byte that is in use. Most of a block is padding, and most of
    /// the rest is names and targets, so zeros beside other bytes, which mark numbers, count more.
    fn place(&mut self, bytes: &[u8]) -> usize {
        let numbers_only = self.below(4) > 0;
        let is_used = |&at: &usize| bytes[at] != 0 && (bytes[at + 1] == 0 || !numbers_only);
        let used: Vec<_> = (0..bytes.len() - 1).filter(is_used).chain([0]).collect();
        (self.pick(&used) + self.pick(&[0, 0, 0, 1, 2, 4, 8])).min(bytes.len() - 8)
    }
}

fn mutate(bytes: &mut [u8], other: &[u8], dice: &mut Dice) {
    let at = dice.place(bytes);
    let width = dice.pick(&[1, 1, 2, 4, 8]);
    match dice.below(16) {
        0..4 => bytes[at] ^= 1 << dice.below(8),
        4..6 => bytes[at] = bytes[at].wrapping_add(dice.pick(&[1, 255])),
        6..8 => bytes[at] = dice.below(20) as u8,
        8..10 => bytes[at..at + width].fill(dice.pick(&[0, 0x7f, 0x80, 0xff])),
        10..12 => dice.0.fill_bytes(&mut bytes[at..at + width]),
        12..14 => bytes[at..at + width].copy_from_slice(&other[dice.place(other)..][..width]),
        14 => bytes[at / 512 * 512..][..512].fill(0),
        _ => bytes[size_of::<Header>()..].copy_from_slice(&other[size_of::<Header>()..]),
    }
}

/// Three seeds in four make the checksums right again, so that the checks behind them are reached.
fn corrupt(image: &mut [u8], seed: u64) {
    let mut dice = Dice(Pcg64::seed_from_u64(seed));
    let blocks = <[Block]>::mut_from_bytes(image).unwrap();
    for _ in 0..dice.pick(&[1, 1, 2, 3, 8]) {
        let kind = dice.pick(&KINDS);
        let mut targets: Vec<_> = (0..blocks.len()).collect();
        targets.retain(|&number| blocks[number].header.kind == kind);
        if targets.is_empty() {
            continue;
        }
        let (target, other) = (dice.pick(&targets), blocks[dice.pick(&targets)]);
        mutate(blocks[target].as_mut_bytes(), other.as_bytes(), &mut dice);
        if !seed.is_multiple_of(4) {
            blocks[target].seal();
            reseal_record_of(blocks, target);
        }
    }
}

/// If `image` lies in a journal record, makes that record's checksums right.
fn reseal_record_of(blocks: &mut [Block], image: usize) {
    let Some(place) = blocks[..image]
        .iter()
        .rposition(|it| it.header.kind == KIND_RECORD)
    else {
        return;
    };
    let (block, after) = blocks[place..].split_first_mut().unwrap();
    let record = Record::mut_from_prefix(&mut block.body).unwrap().0;
    let images = after.iter().take(record.count.get() as usize);
    let checksums: Vec<_> = images.map(|image| image.header.checksum).collect();
    record
        .images_checksum
        .set(crc32c::crc32c(checksums.as_bytes()));
    block.seal();
}

fn seeds() -> Range<u64> {
    let seeds = std::env::var("TINYFS_SEEDS").unwrap_or("0..1000".into());
    let (first, end) = seeds.split_once("..").expect("TINYFS_SEEDS is FIRST..END");
    first.parse().unwrap()..end.parse().unwrap()
}

fn keep(image: &Image, seed: u64, state: &str) {
    if let Some(folder) = std::env::var_os("TINYFS_KEEP") {
        let path = Path::new(&folder).join(format!("{seed}.{state}"));
        std::fs::copy(image.path(), path).unwrap();
    }
}

fn check_and_mend(image: &Image, seed: u64) -> &'static str {
    keep(image, seed, "damaged");
    let outcome = image.fsck(&["-y"]);
    let words = format!("{}{}", outcome.stdout, outcome.stderr);
    match outcome.code {
        Some(0) => "harmless",
        Some(1) => {
            let again = image.fsck(&["--extract", "out"]);
            assert_eq!(again.code, Some(0), "seed {seed}: {words}{again:?}");
            keep(image, seed, "mended");
            "mended"
        }
        Some(4 | 8) if words.contains("cannot mend") && !words.contains("would leave damage") => {
            "unmendable"
        }
        _ => panic!("seed {seed}: {outcome:?}"),
    }
}

#[test]
fn every_corruption_is_mended_or_said_to_be_unmendable() {
    let replayed = sample::version_1();
    replayed.fsck(&["-y"]).success();
    // Corrupting the records that are now dead would test nothing.
    for number in JOURNAL_START..=MIN_JOURNAL_BLOCKS.into() {
        replayed.write(number, &Block::new_zeroed());
    }
    let originals = [Image::varied(), sample::version_1(), replayed].map(|image| image.bytes());
    let mut tally = BTreeMap::new();
    for seed in seeds() {
        let mut bytes = originals[seed as usize % originals.len()].clone();
        corrupt(&mut bytes, seed);
        *tally
            .entry(check_and_mend(&Image::holding(&bytes), seed))
            .or_insert(0) += 1;
    }
    println!("{tally:?}");
    // Neither harmless edits nor an fsck that always gives up may pass.
    let count = seeds().count();
    assert!(count < 100 || tally["mended"] > count / 2, "{tally:?}");
}
