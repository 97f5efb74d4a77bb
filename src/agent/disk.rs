//! Looks at the first disk, and writes to it the filesystem that the host has made.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::FileExt;

use crate::protocol::{FIRST_DISK, Reply};
use crate::{Context, sys};

/// Filesystems and partition tables all show in the first MiB.
const TELLING_LENGTH: usize = 1 << 20;

pub fn examine() -> io::Result<Reply> {
    let disk = File::open(FIRST_DISK).context("the guest found no disk")?;
    let mut start = Vec::with_capacity(TELLING_LENGTH);
    let read = disk.take(TELLING_LENGTH as u64).read_to_end(&mut start);
    read.context("cannot read the disk")?;
    let zeros = [0; 4096];
    Ok(Reply::Disk {
        size: attribute("size")? * 512,
        block_size: attribute("queue/logical_block_size")?,
        is_read_only: attribute("ro")? == 1,
        is_blank: start.chunks(4096).all(|page| *page == zeros[..page.len()]),
    })
}

fn attribute(name: &str) -> io::Result<u64> {
    let text = fs::read_to_string(format!("/sys/block/vda/{name}"))?;
    text.trim().parse().map_err(io::Error::other)
}

pub fn write(discards: &[(u64, u64)], pieces: &[(u64, Vec<u8>)]) -> io::Result<()> {
    let disk = File::options().write(true).open(FIRST_DISK)?;
    for &(offset, length) in discards {
        sys::discard(&disk, offset, length)?;
    }
    for (offset, bytes) in pieces {
        disk.write_all_at(bytes, *offset)?;
    }
    disk.sync_all()
}
