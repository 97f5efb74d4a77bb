//! Reads and writes a volume with buffers of our own. The caller must hold no `Access`.

use std::io;
use std::ops::Range;

use super::RequestError;
use super::edges::Edges;
use super::transfer::add_base_read;
use crate::memory::Span;
use crate::split::{Segment, split};
use crate::store::{Access, Full, Handle, PAGE_SIZE, Page};

/// Fails only if the base does.
pub fn read_bytes(handle: &Handle, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
    let (address, len) = (0, bytes.len());
    let buffer = Span::from(bytes);
    let mut base_reads = Vec::new();
    let access = handle.access();
    for piece in split(offset, &[Segment { address, len }]) {
        let target = buffer.slice(piece.address as usize, piece.len);
        match access.look_up(piece.page) {
            Page::Data(page) => target.copy_from(page.slice(piece.offset, piece.len)),
            Page::Zeros => target.zero(),
            Page::Base => add_base_read(&mut base_reads, 0, piece.position(), target),
        }
    }
    drop(access);
    let Some(base) = handle.volume().base().filter(|_| !base_reads.is_empty()) else {
        return Ok(());
    };
    base.read(&mut base_reads);
    let Some(read) = base_reads.iter().find(|read| read.failed) else {
        return Ok(());
    };
    let mut message = format!("{} near byte {}", RequestError::Base, read.offset);
    if let Some(cause) = base.cause_of_failure(read) {
        message = format!("{message}: {cause}");
    }
    Err(io::Error::other(message))
}

pub fn write_bytes(handle: &Handle, offset: u64, bytes: &[u8]) -> Result<(), RequestError> {
    let (address, len) = (0, bytes.len());
    change(handle, offset..offset + len as u64, |access, edges| {
        for piece in split(offset, &[Segment { address, len }]) {
            let source = &bytes[piece.address as usize..][..piece.len];
            if piece.len < PAGE_SIZE {
                let mut copy = source.to_vec();
                let source = Span::from(&mut copy[..]);
                access.write_part(piece.position(), source, edges.get(piece.page))?;
            } else if source == [0; PAGE_SIZE] {
                access.zero_whole(piece.page..piece.page + 1)?;
            } else {
                access.write_whole(piece.page, 1, |page| page.copy_from_slice(source))?;
            }
        }
        Ok(())
    })
}

pub fn zero_bytes(handle: &Handle, bytes: Range<u64>) -> Result<(), RequestError> {
    change(handle, bytes.clone(), |access, edges| {
        access.zero(bytes, |index| edges.get(index))
    })
}

/// Runs `action`, which changes `bytes`, in a batch for which no page of the base is missing.
fn change(
    handle: &Handle,
    bytes: Range<u64>,
    action: impl FnOnce(&mut Access, &Edges) -> Result<(), Full>,
) -> Result<(), RequestError> {
    let mut edges = Edges::default();
    loop {
        let mut access = handle.access();
        if edges.missing(&access, bytes.clone()).next().is_none() {
            return Ok(action(&mut access, &edges)?);
        }
        drop(access);
        edges.fetch(handle, std::iter::once(bytes.clone()))?;
    }
}
