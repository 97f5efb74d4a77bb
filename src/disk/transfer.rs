//! Moves the bytes of a checked request: splits it, finds each page, and copies.

use std::ops::Range;

use super::{Command, Data, Disk, Zeroing};
use crate::memory::Span;
use crate::split::{Piece, Pieces, Segment, split};
use crate::store::{Access, Copier, Full, Handle, Need, PAGE_SIZE, RecentPages};

/// From this many adjacent pages on, one copy is faster than one for each.
const LONG_RUN: usize = 8;

/// The memory that a request's segments name.
pub trait GuestBytes {
    /// The `len` bytes at `address`, which lie in one segment.
    fn span(&self, address: u64, len: usize) -> Span<'_>;
}

/// A buffer of our own: an address is an offset into it.
impl GuestBytes for Span<'_> {
    #[inline(always)]
    fn span(&self, address: u64, len: usize) -> Span<'_> {
        self.slice(address as usize, len)
    }
}

/// What a worker moves bytes with during one batch. The last of them move when it is dropped.
pub struct Transfer<'a, M> {
    access: Access<'a>,
    copier: Copier<'a>,
    memory: &'a M,
}

impl<'a, M: GuestBytes> Transfer<'a, M> {
    #[inline(always)]
    pub fn begin(handle: &'a Handle, recent: &'a mut RecentPages, memory: &'a M) -> Self {
        Self {
            access: handle.access(),
            copier: Copier::new(recent),
            memory,
        }
    }

    /// Carries out `command`. Doing so again does no harm.
    #[inline(always)]
    pub fn apply(&mut self, disk: &Disk, command: Command) -> Result<(), Full> {
        match command {
            Command::Read(data) => self.read(data),
            Command::Write(data) => self.write(data)?,
            Command::Zero(how, ranges) => self.zero(how, ranges)?,
            Command::Identify(segments) => self.put_text(&disk.settings.serial, segments),
            Command::Flush | Command::Invalid(_) => {}
        }
        Ok(())
    }

    #[inline(always)]
    fn read(&mut self, data: Data) {
        let mut pieces = split(data.offset, data.segments);
        while let Some(piece) = pieces.next() {
            match self.find(piece, &mut pieces, Need::Any) {
                Some(bytes) => self
                    .copier
                    .read(self.memory.span(piece.address, bytes.len()), bytes),
                None => self.memory.span(piece.address, piece.len).zero(),
            }
        }
    }

    #[inline(always)]
    fn write(&mut self, data: Data) -> Result<(), Full> {
        let mut pieces = split(data.offset, data.segments);
        while let Some(piece) = pieces.next() {
            match self.find(piece, &mut pieces, Need::Owned) {
                Some(bytes) => self
                    .copier
                    .overwrite(bytes, self.memory.span(piece.address, bytes.len())),
                None => self.write_new(piece, &mut pieces)?,
            }
        }
        Ok(())
    }

    /// The bytes of `piece`. If many pages lie side by side from there on, it also takes their
    /// `pieces`, and returns the bytes of them all.
    #[inline(always)]
    fn find(&self, piece: Piece, pieces: &mut Pieces, need: Need) -> Option<Span<'a>> {
        let pages = 1 + pieces.rest_of_segment() / PAGE_SIZE;
        if pages >= LONG_RUN && piece.offset == 0 {
            let run = self.access.run(piece.page, pages, need)?;
            if run.len() >= LONG_RUN * PAGE_SIZE {
                pieces.advance(run.len() - piece.len);
                return Some(run);
            }
        }
        Some(
            self.access
                .page(piece.page, need)?
                .slice(piece.offset, piece.len),
        )
    }

    /// Writes `piece` to a page that is absent or shared, and perhaps some `pieces` after it too.
    #[inline(never)]
    fn write_new(&mut self, piece: Piece, pieces: &mut Pieces) -> Result<(), Full> {
        self.copier.finish();
        let fill = |bytes: Span| bytes.copy_from(self.memory.span(piece.address, bytes.len()));
        let len = piece.len + pieces.rest_of_segment();
        pieces.advance(self.access.write(piece.page, piece.offset, len, fill)? - piece.len);
        Ok(())
    }

    fn zero(&mut self, how: Zeroing, ranges: &[Range<u64>]) -> Result<(), Full> {
        self.copier.finish();
        for range in ranges {
            if how == Zeroing::SecureErase {
                self.access.scrub(range.clone());
            }
            self.access.zero(range.clone())?;
        }
        Ok(())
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
    #[inline(always)]
    fn drop(&mut self) {
        self.copier.finish();
    }
}

pub fn read_bytes(access: &Access, offset: u64, bytes: &mut [u8]) {
    let (address, len) = (0, bytes.len());
    for piece in split(offset, &[Segment { address, len }]) {
        let target = &mut bytes[piece.address as usize..][..piece.len];
        match access.page(piece.page, Need::Any) {
            Some(page) => page.slice(piece.offset, piece.len).copy_to_slice(target),
            None => target.fill(0),
        }
    }
}

pub fn write_bytes(access: &mut Access, offset: u64, bytes: &[u8]) -> Result<(), Full> {
    let (address, len) = (0, bytes.len());
    for piece in split(offset, &[Segment { address, len }]) {
        let source = &bytes[piece.address as usize..][..piece.len];
        let fill = |page: Span| page.copy_from_slice(source);
        access.write(piece.page, piece.offset, piece.len, fill)?;
    }
    Ok(())
}

/// Reads `range` a little at a time, and calls `each` with every part and its offset.
pub fn read_in_parts<E>(
    handle: &Handle,
    range: Range<u64>,
    mut each: impl FnMut(u64, &[u8]) -> Result<(), E>,
) -> Result<(), E> {
    const PART: u64 = 1 << 20;
    let mut buffer = vec![0; PART.min(range.end - range.start) as usize];
    for offset in range.clone().step_by(PART as usize) {
        let part = &mut buffer[..PART.min(range.end - offset) as usize];
        read_bytes(&handle.access(), offset, part);
        each(offset, part)?;
    }
    Ok(())
}
