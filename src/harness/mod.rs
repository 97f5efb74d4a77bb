//! Entry points for the fuzzers in fuzz/ and for the benchmark. They are not a stable interface.
//!
//! Each fuzz entry takes any bytes and panics if radixblk mishandles them. Beyond crashes and
//! hangs, each checks a promise of its own, which its file states.

mod chains;
mod control;
mod direct;
mod image;
mod nbd;
mod state_file;
mod virtiofs;
mod write_log;

#[cfg(test)]
mod tests;

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use rustix::fs::{MemfdFlags, memfd_create};

pub use crate::tinyfs::fsck::fuzz as fsck;
pub use chains::chains;
pub use control::control;
pub use direct::DirectDisk;
pub use image::image;
pub use nbd::nbd;
pub use state_file::state_file;
pub use virtiofs::virtiofs;
pub use write_log::write_log;

use crate::disk::{self, Disk, Opened, Pool, PoolOptions, Settings};

/// An unnamed file in RAM that holds `bytes`.
fn file_of(bytes: &[u8]) -> File {
    let file = File::from(memfd_create("harness", MemfdFlags::CLOEXEC).unwrap());
    file.write_all_at(bytes, 0).unwrap();
    file
}

fn open_pool(size: u64, max_memory: u64, state: Option<PathBuf>) -> Result<Opened, disk::Error> {
    let max_memory = Some(max_memory);
    Pool::open(&PoolOptions {
        size,
        max_memory,
        state,
        ..PoolOptions::default()
    })
}

fn settings(volatile_cache: bool) -> Settings {
    Settings {
        block_size: 512,
        read_only: false,
        serial: "harness".to_owned(),
        volatile_cache,
    }
}

/// Some bytes of a disk, or of its snapshot `from`.
fn read(disk: &Disk, from: Option<&str>, offset: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    disk.view(from)
        .unwrap()
        .read_at(offset, &mut bytes)
        .unwrap();
    bytes
}
