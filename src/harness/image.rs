//! Fuzzes the image reader, as a base uses it. The input is an image file.
//!
//! If it opens, its pages read the same alone and in one batch, what is skipped as empty is zeros,
//! and a qcow2 export of what can be read holds the same bytes.

use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;

use super::file_of;
use crate::image::{BaseImage, Image, OpenOptions, Source, write_qcow2};
use crate::store::{Base, BaseRead};

/// It is no multiple of a page, so the pieces straddle the clusters.
const PIECE: usize = 3 * 512;
const PIECES: usize = 24;
/// How many places with data are looked at.
const WINDOWS: usize = 6;

pub fn image(input: &[u8]) {
    let Some(image) = open(&file_of(input)) else {
        return;
    };
    let base = BaseImage::new(image).unwrap();
    let mut offset = 0;
    for number in 0..WINDOWS {
        let data = base.next_data(offset);
        let start = data.as_ref().map_or(base.size(), |data| data.start);
        assert!(start >= offset || data.is_none());
        if start > offset {
            let mut skipped = vec![1; (start - offset).min(PIECE as u64) as usize];
            let before_data = start - skipped.len() as u64;
            base.image().read(before_data, &mut skipped).unwrap();
            assert!(skipped.iter().all(|&byte| byte == 0), "data was skipped");
        }
        let Some(data) = data else {
            return;
        };
        assert!(data.start < data.end && data.end <= base.size());
        let bytes = read_window(&base, start);
        if number == 0 {
            check_export(&Window { start, bytes });
        }
        offset = data.end.max(start + (PIECE * PIECES) as u64);
    }
}

fn open(file: &std::fs::File) -> Option<Image> {
    let path = format!("/proc/self/fd/{}", file.as_raw_fd());
    Image::open(path.as_ref(), OpenOptions::default()).ok()
}

/// The bytes from `start` on, with zeros for the pieces that fail.
fn read_window(base: &BaseImage, start: u64) -> Vec<u8> {
    let mut bytes = vec![1; PIECE * PIECES];
    let offsets = (start..).step_by(PIECE);
    let pieces = offsets.clone().zip(bytes.chunks_mut(PIECE));
    let mut reads: Vec<_> = pieces
        .map(|(offset, piece)| BaseRead::new(offset, piece.into()))
        .collect();
    base.read(&mut reads);
    let failures: Vec<bool> = reads.iter().map(|read| read.failed).collect();
    for ((offset, piece), failed) in offsets.zip(bytes.chunks_mut(PIECE)).zip(failures) {
        let mut alone = [2; PIECE];
        assert_eq!(base.image().read(offset, &mut alone).is_err(), failed);
        match failed {
            true => piece.fill(0),
            false => assert!(piece == alone, "a batch reads other bytes"),
        }
    }
    bytes
}

fn check_export(window: &Window) {
    // A larger disk only has a longer L1 table of zeros, which takes long to read back.
    if window.size() > 1 << 42 {
        return;
    }
    let file = file_of(&[]);
    write_qcow2(window, None, &file, |_| Ok(())).unwrap();
    let mut bytes = vec![1; window.bytes.len()];
    let export = open(&file).expect("an export opens");
    export.read(window.start, &mut bytes).unwrap();
    assert!(bytes == window.bytes, "an export holds other bytes");
}

/// A disk of zeros that ends with these bytes.
struct Window {
    start: u64,
    bytes: Vec<u8>,
}

impl Source for Window {
    fn size(&self) -> u64 {
        (self.start + self.bytes.len() as u64).next_multiple_of(512)
    }

    fn next_data(&self, offset: u64) -> Option<Range<u64>> {
        (offset < self.size()).then(|| offset.max(self.start)..self.size())
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        buffer.fill(0);
        let start = offset.max(self.start);
        let end = (offset + buffer.len() as u64).min(self.start + self.bytes.len() as u64);
        if start < end {
            let part = &self.bytes[(start - self.start) as usize..(end - self.start) as usize];
            buffer[(start - offset) as usize..][..part.len()].copy_from_slice(part);
        }
        Ok(())
    }
}
