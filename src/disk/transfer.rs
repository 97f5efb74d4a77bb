//! Moves the bytes of a checked request: splits it, finds each page, and copies.

use std::ops::Range;

use super::{Command, Data, Disk, Zeroing};
use crate::split::{Segment, split};
use crate::store::{Access, Ahead, Copier, Full, Handle, PAGE_SIZE, Span};

/// The memory that a request's segments name.
pub trait GuestBytes {
    /// The `len` bytes at `address`, which lie in one segment.
    fn span(&self, address: u64, len: usize) -> Span<'_>;
}

/// A buffer of our own: an address is an offset into it.
impl GuestBytes for Span<'_> {
    #[inline]
    fn span(&self, address: u64, len: usize) -> Span<'_> {
        self.slice(address as usize, len)
    }
}

/// What a worker moves bytes with during one batch.
pub struct Transfer<'a, M> {
    pub access: Access<'a>,
    pub copier: &'a mut Copier,
    pub memory: &'a M,
}

impl<M: GuestBytes> Transfer<'_, M> {
    /// Where the copy for `command` will read from first.
    #[inline]
    pub fn locate(&self, command: Command) -> Ahead {
        match command {
            Command::Read(data) => (self.access.page(data.offset / PAGE_SIZE as u64))
                .map_or_else(Ahead::default, Ahead::from),
            _ => Ahead::default(),
        }
    }

    /// Carries out `command`. Doing so again does no harm. `ahead` is what the next will read.
    #[inline]
    pub fn apply(&mut self, disk: &Disk, command: Command, ahead: Ahead) -> Result<(), Full> {
        match command {
            Command::Read(data) => self.read(data, ahead),
            Command::Write(data) => self.write(data, ahead)?,
            Command::Zero(how, ranges) => self.zero(how, ranges)?,
            Command::Identify(segments) => self.put_text(&disk.settings.serial, segments),
            Command::Flush | Command::Invalid(_) => {}
        }
        Ok(())
    }

    #[inline]
    fn read(&mut self, data: Data, ahead: Ahead) {
        for piece in split(data.offset, data.segments) {
            let target = self.memory.span(piece.address, piece.len);
            match self.access.page(piece.page) {
                Some(page) => {
                    (self.copier).read(target, page.slice(piece.offset, piece.len), ahead)
                }
                None => target.zero(),
            }
        }
    }

    #[inline]
    fn write(&mut self, data: Data, ahead: Ahead) -> Result<(), Full> {
        for piece in split(data.offset, data.segments) {
            let source = self.memory.span(piece.address, piece.len);
            if let Some(page) = self.access.owned_page(piece.page) {
                (self.copier).overwrite(page.slice(piece.offset, piece.len), source, ahead);
            } else {
                let part = piece.offset..piece.offset + piece.len;
                (self.access).write(piece.page, part, |target| target.copy_from(source))?;
            }
        }
        Ok(())
    }

    fn zero(&mut self, how: Zeroing, ranges: &[Range<u64>]) -> Result<(), Full> {
        ranges.iter().try_for_each(|range| {
            if how == Zeroing::SecureErase {
                self.access.scrub(range.clone());
            }
            self.access.zero(range.clone())
        })
    }

    /// Fills `segments` with `text`, then with zeros.
    fn put_text(&self, text: &str, segments: &[Segment]) {
        let mut rest = text.as_bytes();
        for segment in segments {
            let target = self.memory.span(segment.address, segment.len);
            let part;
            (part, rest) = rest.split_at(rest.len().min(segment.len));
            target.zero();
            target.slice(0, part.len()).copy_from_slice(part);
        }
    }
}

impl<M> Drop for Transfer<'_, M> {
    #[inline]
    fn drop(&mut self) {
        self.copier.finish();
    }
}

pub fn read_bytes(access: &Access, offset: u64, bytes: &mut [u8]) {
    let (address, len) = (0, bytes.len());
    for piece in split(offset, &[Segment { address, len }]) {
        let target = &mut bytes[piece.address as usize..][..piece.len];
        match access.page(piece.page) {
            Some(page) => page.slice(piece.offset, piece.len).copy_to_slice(target),
            None => target.fill(0),
        }
    }
}

pub fn write_bytes(access: &mut Access, offset: u64, bytes: &[u8]) -> Result<(), Full> {
    let (address, len) = (0, bytes.len());
    split(offset, &[Segment { address, len }]).try_for_each(|piece| {
        let source = &bytes[piece.address as usize..][..piece.len];
        let part = piece.offset..piece.offset + piece.len;
        access.write(piece.page, part, |target| target.copy_from_slice(source))
    })
}

/// Reads `range` a little at a time, and calls `each` with every part and its offset.
pub fn read_in_parts<E>(
    handle: &Handle,
    range: Range<u64>,
    mut each: impl FnMut(u64, &[u8]) -> Result<(), E>,
) -> Result<(), E> {
    const PART: u64 = 1 << 20;
    let mut buffer = vec![0; PART.min(range.end - range.start) as usize];
    range.clone().step_by(PART as usize).try_for_each(|offset| {
        let part = &mut buffer[..PART.min(range.end - offset) as usize];
        read_bytes(&handle.access(), offset, part);
        each(offset, part)
    })
}
