//! What a disk holds, in 16 bytes.
//!
//! Only the pages that are not all zeros count, each with its place. So a raw file, a qcow2 file
//! made from it and a larger disk that was filled from either all have one digest. It tells
//! images apart that were mixed up by mistake, and is no defence against a forger.
//!
//! Write logs and state files store digests, so the way to compute one can never change.

use std::fmt;
use std::hash::Hasher;
use std::io;

use siphasher::sip128::{Hasher128, SipHasher13};

use super::PAGE_SIZE;
use super::source::{Chunks, Source, nonzero_runs};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Digest([u8; 16]);

impl Digest {
    /// The digest of a disk of zeros.
    pub fn blank() -> Self {
        Digester::new().finish()
    }

    pub fn from_bytes(bytes: [u8; 16]) -> Self {
        Self(bytes)
    }

    pub fn to_bytes(self) -> [u8; 16] {
        self.0
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:032x}", u128::from_be_bytes(self.0))
    }
}

/// Computes a [`Digest`] from a disk's data, which must come in rising order.
#[derive(Default)]
pub struct Digester(SipHasher13);

impl Digester {
    pub fn new() -> Self {
        Self::default()
    }

    /// Takes the `bytes` at `offset`, where a page begins. A last, short page ends in zeros.
    pub fn add(&mut self, offset: u64, bytes: &[u8]) {
        for (within, run) in nonzero_runs(bytes) {
            let first = (offset + within) / PAGE_SIZE as u64;
            for (index, page) in (first..).zip(run.chunks(PAGE_SIZE)) {
                self.0.write(&index.to_le_bytes());
                self.0.write(page);
                self.0.write(&[0; PAGE_SIZE][page.len()..]);
            }
        }
    }

    pub fn finish(self) -> Digest {
        Digest(self.0.finish128().as_bytes())
    }
}

/// Reads all the data of `source`.
pub fn digest_of(source: &impl Source) -> io::Result<Digest> {
    let mut digester = Digester::new();
    let mut chunks = Chunks::of(source);
    while let Some((offset, chunk)) = chunks.next() {
        source.read_at(offset, chunk)?;
        digester.add(offset, chunk);
    }
    Ok(digester.finish())
}

/// A checksum of the page at `offset`, to compare two disks by. Past its end a disk has zeros.
pub fn page_checksum(source: &impl Source, offset: u64) -> io::Result<u32> {
    let mut page = [0; PAGE_SIZE];
    let len = source.size().saturating_sub(offset).min(PAGE_SIZE as u64);
    source.read_at(offset, &mut page[..len as usize])?;
    Ok(crc32c::crc32c(&page))
}
