//! Telling one image from another, in a time that does not grow with its size.
//!
//! Write logs and state files store identities, so the way to compute one can never change.

use std::hash::Hasher;
use std::io;
use std::os::unix::fs::MetadataExt;

use siphasher::sip128::{Hasher128, SipHasher13};

use super::{Digest, Image, PAGE_SIZE, digest_of};

/// A disk up to this size is known by all its contents.
const SMALL_DISK: u64 = 64 << 20;
/// A larger one is known by this many pages of each of its files.
const SAMPLES: u64 = 64;

impl Image {
    /// For a small disk this is its [`Digest`]. For a large one it covers the length, the
    /// modification time and some pages of each file. Those files can be moved, or copied with
    /// `cp -p`, but any write to one makes another image of it.
    pub fn identity(&self) -> io::Result<Digest> {
        // An image with a damaged cluster can still be a base.
        if self.size() <= SMALL_DISK
            && let Ok(digest) = digest_of(self)
        {
            return Ok(digest);
        }
        let mut hasher = SipHasher13::new();
        hasher.write(self.format().name().as_bytes());
        for file in self.files() {
            hasher.write(&file.len().to_le_bytes());
            // The times of a device's node say nothing of its data.
            if file.metadata().is_file() {
                hasher.write(&file.metadata().mtime().to_le_bytes());
                hasher.write(&file.metadata().mtime_nsec().to_le_bytes());
            }
            let page = PAGE_SIZE as u64;
            for index in 0..SAMPLES {
                hasher.write(&file.peek(file.len() / page * index / SAMPLES * page, page)?);
            }
            file.confirm()?;
        }
        Ok(Digest::from_bytes(hasher.finish128().as_bytes()))
    }
}
