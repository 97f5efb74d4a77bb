//! The fuzzer's way into fsck: a check, a repair and a second check, all in memory.

use std::io;

use zerocopy::{FromZeros, IntoBytes};

use super::examine::examine;
use crate::tinyfs::device::Blocks;
use crate::tinyfs::error::Error;
use crate::tinyfs::format::{BLOCK_SIZE, Block};

/// The first bytes of a 16 MiB device. The rest is zero, so inputs can be short.
struct Input<'a>(&'a [u8]);

impl Blocks for Input<'_> {
    fn size(&self) -> u64 {
        16 << 20
    }

    fn read(&self, number: u64) -> io::Result<Block> {
        assert!(number < self.size() / BLOCK_SIZE, "read past the device");
        let mut block = Block::new_zeroed();
        if let Some(bytes) = self.0.chunks(BLOCK_SIZE as usize).nth(number as usize) {
            block.as_mut_bytes()[..bytes.len()].copy_from_slice(bytes);
        }
        Ok(block)
    }
}

/// Panics if a repair does not come out clean, which is a fault in fsck whatever the image holds.
pub fn fuzz(image: &[u8]) {
    let device = Input(image);
    if let Ok(mut findings) = examine(&device)
        && let Err(error @ Error::StillDamaged(_)) = findings.mend(&device)
    {
        panic!("{error}");
    }
}
