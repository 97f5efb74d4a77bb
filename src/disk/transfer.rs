//! Moves the bytes of a checked request: splits it, finds each page, and copies.

use std::ops::Range;

use super::edges::Edges;
use super::{Command, Data, Disk, Zeroing};
use crate::memory::Span;
use crate::split::{Piece, Pieces, Segment, split};
use crate::store::{Access, BaseRead, Copier, Full, Need, PAGE_SIZE, Page};

/// From this many adjacent pages on, one copy is faster than one for each.
const LONG_RUN: usize = 8;
/// So many new pages are filled together, each from a segment of its own.
const FILLED_TOGETHER: usize = 32;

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

/// Why a command cannot be finished in this batch.
#[derive(Clone, Copy)]
pub enum Stall {
    Full(Full),
    /// It needs [`Edges::fetch`], and has changed nothing.
    Edges,
}

/// What is left to read from the base when a batch has ended.
#[derive(Default)]
pub struct BaseReads<'a> {
    pub reads: Vec<BaseRead<'a>>,
    /// For each of them, the number of its command.
    pub commands: Vec<usize>,
}

/// What a worker moves bytes with during one batch. The last of them move when it is dropped.
pub struct Transfer<'a, 'm, M> {
    pub access: Access<'a>,
    pub copier: Copier<'a>,
    pub edges: &'a Edges,
    pub base_reads: &'a mut BaseReads<'m>,
    pub memory: &'m M,
}

impl<'a, 'm: 'a, M: GuestBytes> Transfer<'a, 'm, M> {
    /// Carries out `command`, but for its reads of the base. Doing so again does no harm.
    #[inline(always)]
    pub fn apply(&mut self, disk: &Disk, command: Command, number: usize) -> Result<(), Stall> {
        match command {
            Command::Read(data) => self.read(data, number),
            Command::Write(_) | Command::Zero(..)
                if self.access.has_base() && self.lacks_edges(command) =>
            {
                return Err(Stall::Edges);
            }
            Command::Write(data) => self.write(data).map_err(Stall::Full)?,
            Command::Zero(how, ranges) => self.zero(how, ranges).map_err(Stall::Full)?,
            Command::Identify(segments) => self.put_text(&disk.settings.serial, segments),
            Command::Flush | Command::Invalid(_) => {}
        }
        Ok(())
    }

    #[inline(never)]
    fn lacks_edges(&self, command: Command) -> bool {
        let mut ranges = command.ranges();
        ranges.any(|range| self.edges.missing(&self.access, range).next().is_some())
    }

    #[inline(always)]
    fn read(&mut self, data: Data, number: usize) {
        let mut pieces = split(data.offset, data.segments);
        while let Some(piece) = pieces.next() {
            let pages = match piece.offset {
                0 => 1 + pieces.rest_of_segment() / PAGE_SIZE,
                _ => 1,
            };
            match self.find(piece.page, pages, Need::Any) {
                Some(run) if run.len() > PAGE_SIZE => {
                    pieces.advance(run.len() - PAGE_SIZE);
                    let buffer = self.memory.span(piece.address, run.len());
                    self.copier.read(buffer, run);
                }
                Some(page) => {
                    let buffer = self.memory.span(piece.address, piece.len);
                    self.copier
                        .read(buffer, page.slice(piece.offset, piece.len));
                }
                None => self.read_absent(piece, number),
            }
        }
    }

    #[inline(never)]
    fn read_absent(&mut self, piece: Piece, number: usize) {
        let buffer = self.memory.span(piece.address, piece.len);
        match self.access.look_up(piece.page) {
            Page::Zeros => buffer.zero(),
            Page::Base => {
                let BaseReads { reads, commands } = self.base_reads;
                let earlier = commands.partition_point(|&earlier| earlier < number);
                add_base_read(reads, earlier, piece.position(), buffer);
                commands.resize(reads.len(), number);
            }
            // Another queue has written it just now.
            Page::Data(page) => buffer.copy_from(page.slice(piece.offset, piece.len)),
        }
    }

    /// The page at `index`, or up to `limit` pages if many lie side by side from there on.
    #[inline(always)]
    fn find(&self, index: u64, limit: usize, need: Need) -> Option<Span<'a>> {
        if limit >= LONG_RUN {
            let run = self.access.run(index, limit, need)?;
            if run.len() >= LONG_RUN * PAGE_SIZE {
                return Some(run);
            }
        }
        self.access.page(index, need)
    }

    #[inline(always)]
    fn write(&mut self, data: Data) -> Result<(), Full> {
        let mut pieces = split(data.offset, data.segments);
        while let Some(piece) = pieces.next() {
            if piece.len < PAGE_SIZE {
                self.write_part(piece, &mut pieces, data.range().end)?;
            } else if pieces.rest_of_segment() < PAGE_SIZE {
                self.write_page(piece, &mut pieces)?;
            } else {
                let more = pieces.rest_of_segment() / PAGE_SIZE * PAGE_SIZE;
                pieces.advance(more);
                self.write_pages(
                    piece.page,
                    self.memory.span(piece.address, PAGE_SIZE + more),
                )?;
            }
        }
        Ok(())
    }

    /// Writes `piece`, which is a whole page.
    #[inline(always)]
    fn write_page(&mut self, piece: Piece, pieces: &mut Pieces) -> Result<(), Full> {
        let source = self.memory.span(piece.address, PAGE_SIZE);
        match self.access.page(piece.page, Need::Owned) {
            _ if source.is_zero() => self.write_pages(piece.page, source)?,
            Some(page) => self.copier.overwrite(page, source),
            None => self.fill_new_pages(piece, pieces)?,
        }
        Ok(())
    }

    /// Writes `first`, which needs a new page, and the whole pages of data that follow it.
    #[inline(never)]
    fn fill_new_pages(&mut self, first: Piece, pieces: &mut Pieces) -> Result<(), Full> {
        let memory = self.memory;
        let bytes_of = |piece: &Piece| memory.span(piece.address, piece.len);
        let is_page_of_data = |piece: &Piece| piece.len == PAGE_SIZE && !bytes_of(piece).is_zero();
        let (mut sources, mut count) = ([bytes_of(&first); FILLED_TOGETHER], 1);
        while count < FILLED_TOGETHER
            && let Some(piece) = pieces.next_if(is_page_of_data)
        {
            sources[count] = bytes_of(&piece);
            count += 1;
        }
        // One page is not worth the fence that a copy past the caches needs.
        let is_cached = count == 1 || self.access.new_pages_are_cached();
        let mut done = 0;
        while done < count {
            let fill = |pages: Span<'a>| {
                for (offset, &source) in (0..pages.len()).step_by(PAGE_SIZE).zip(&sources[done..]) {
                    let page = pages.slice(offset, PAGE_SIZE);
                    self.copier.write(page, source, is_cached);
                }
                self.copier.finish();
            };
            let index = first.page + done as u64;
            done += self.access.write_whole(index, count - done, fill)?;
        }
        Ok(())
    }

    /// Writes whole pages from `index` on. Those of zeros are dropped instead.
    #[inline(never)]
    fn write_pages(&mut self, mut index: u64, mut source: Span<'a>) -> Result<(), Full> {
        while source.len() > 0 {
            let is_zero = |page| source.slice(page * PAGE_SIZE, PAGE_SIZE).is_zero();
            let (zeros, pages) = (is_zero(0), source.len() / PAGE_SIZE);
            let alike = (1..pages).find(|&page| is_zero(page) != zeros);
            let alike = alike.unwrap_or(pages);
            let (stretch, rest) = source.split_at(alike * PAGE_SIZE);
            if zeros {
                self.copier.finish();
                self.access.zero_whole(index..index + alike as u64)?;
            } else {
                self.write_data(index, stretch)?;
            }
            (index, source) = (index + alike as u64, rest);
        }
        Ok(())
    }

    #[inline(always)]
    fn write_data(&mut self, mut index: u64, mut source: Span<'a>) -> Result<(), Full> {
        while source.len() > 0 {
            let limit = source.len() / PAGE_SIZE;
            let written = match self.find(index, limit, Need::Owned) {
                Some(pages) => {
                    self.copier.overwrite(pages, source.slice(0, pages.len()));
                    pages.len() / PAGE_SIZE
                }
                None => {
                    let is_cached = self.access.new_pages_are_cached();
                    let fill = |pages: Span<'a>| {
                        let source = source.slice(0, pages.len());
                        self.copier.write(pages, source, is_cached);
                        self.copier.finish();
                    };
                    self.access.write_whole(index, limit, fill)?
                }
            };
            index += written as u64;
            source = source.split_at(written * PAGE_SIZE).1;
        }
        Ok(())
    }

    /// Writes `piece`, which is less than a page, of a request that ends at byte `end`.
    #[inline(never)]
    fn write_part(&mut self, piece: Piece, pieces: &mut Pieces, end: u64) -> Result<(), Full> {
        self.copier.finish();
        if piece.offset == 0 && piece.position() + PAGE_SIZE as u64 <= end {
            return self.write_scattered_page(piece, pieces);
        }
        let source = self.memory.span(piece.address, piece.len);
        match self.access.page(piece.page, Need::Owned) {
            Some(page) => page.slice(piece.offset, piece.len).copy_from(source),
            None => {
                let from_base = self.edges.get(piece.page);
                self.access
                    .write_part(piece.position(), source, from_base)?;
            }
        }
        Ok(())
    }

    /// Gathers a page from several segments and writes it whole, so its old bytes are not needed.
    #[inline(never)]
    fn write_scattered_page(&mut self, first: Piece, pieces: &mut Pieces) -> Result<(), Full> {
        let mut bytes = [0; PAGE_SIZE];
        let page = Span::from(&mut bytes[..]);
        for piece in std::iter::once(first).chain(pieces) {
            let source = self.memory.span(piece.address, piece.len);
            page.slice(piece.offset, piece.len).copy_from(source);
            if piece.offset + piece.len == PAGE_SIZE {
                break;
            }
        }
        if page.is_zero() {
            return self.access.zero_whole(first.page..first.page + 1);
        }
        let fill = |target: Span| target.copy_from(page);
        self.access.write_whole(first.page, 1, fill)?;
        Ok(())
    }

    fn zero(&mut self, how: Zeroing, ranges: &[Range<u64>]) -> Result<(), Full> {
        self.copier.finish();
        for range in ranges {
            if how == Zeroing::SecureErase {
                self.access.scrub(range.clone());
            }
            self.access
                .zero(range.clone(), |index| self.edges.get(index))?;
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

impl<M> Drop for Transfer<'_, '_, M> {
    #[inline(always)]
    fn drop(&mut self) {
        self.copier.finish();
    }
}

/// Appends a read, or lengthens the last if it leads up to this one and is not among the `fixed`.
pub fn add_base_read<'a>(
    reads: &mut Vec<BaseRead<'a>>,
    fixed: usize,
    offset: u64,
    target: Span<'a>,
) {
    if let Some(last) = reads[fixed..].last_mut()
        && last.offset + last.target.len() as u64 == offset
        && let Some(joined) = last.target.join(target)
    {
        last.target = joined;
    } else {
        reads.push(BaseRead::new(offset, target));
    }
}
