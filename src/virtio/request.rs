//! Makes sense of descriptor chains as virtio-blk requests. A request is parsed wholly before any
//! of it is carried out.
//!
//! ```text
//! readable: type u32, reserved u32, sector u64, then a write's data or a zeroing's ranges
//! writable: a read's data or the serial, then the status byte
//! ```
//! How these bytes are spread over descriptors is the guest's business.

use std::ops::Range;

use virtio_bindings::virtio_blk::*;

use super::chain::{self, Chain, Part};
use super::{GuestMemory, fast_path};
use crate::disk::{Command, Data, GuestBytes, RequestError, SECTOR_SIZE, Zeroing};
use crate::memory::{Span, cpu};
use crate::split::Segment;

/// The ranges in one discard, write-zeroes or secure erase.
pub const MAX_RANGES: u32 = 256;
/// A header and a range are both two 64-bit words.
const RECORD_SIZE: usize = 16;

#[derive(Clone, Copy)]
enum Kind {
    Read,
    Write,
    Flush,
    Zero(Zeroing),
    Identify,
    Invalid(RequestError),
}

/// A [`Command`] that names its segments or ranges by their place in the batch.
pub struct Request {
    pub head: u16,
    /// The guest address of the status byte. A broken chain has none.
    pub status: Option<u64>,
    /// The first byte on the disk, for a read or write.
    pub offset: u64,
    /// The bytes in its segments.
    pub len: u32,
    list: Range<usize>,
    kind: Kind,
}

impl Request {
    /// The bytes that it writes to the guest if it succeeds, beside the status.
    #[inline(always)]
    pub fn output_len(&self) -> u32 {
        match self.kind {
            Kind::Read | Kind::Identify => self.len,
            _ => 0,
        }
    }
}

/// Parsed requests. Its vectors are used again, so parsing soon stops allocating.
#[derive(Default)]
pub struct Batch {
    pub requests: Vec<Request>,
    segments: Vec<Segment>,
    ranges: Vec<Range<u64>>,
}

impl Batch {
    #[inline(always)]
    pub fn clear(&mut self) {
        self.requests.clear();
        self.segments.clear();
        self.ranges.clear();
    }

    /// Parses the chain from `head` in `table`, and adds the request, be it good or bad.
    #[inline(always)]
    pub fn push(&mut self, table: Span, head: u16, memory: &GuestMemory) -> &Request {
        let first_segment = self.segments.len();
        match fast_path::parse(table, head, memory, &mut self.segments) {
            Some(simple) => self.requests.push_mut(Request {
                head,
                status: Some(simple.status),
                offset: simple.offset,
                len: simple.len,
                list: first_segment..self.segments.len(),
                kind: if simple.reads {
                    Kind::Read
                } else {
                    Kind::Write
                },
            }),
            None => {
                self.segments.truncate(first_segment);
                self.push_any(table, head, memory)
            }
        }
    }

    #[inline(never)]
    fn push_any(&mut self, table: Span, head: u16, memory: &GuestMemory) -> &Request {
        let chain = chain::walk(table, head, memory, &mut self.segments);
        let status = chain.as_ref().ok().map(|chain| chain.status);
        let parsed = chain
            .map_err(RequestError::Malformed)
            .and_then(|chain| self.parse(chain, memory));
        let (kind, offset, part) =
            parsed.unwrap_or_else(|failure| (Kind::Invalid(failure), 0, Part::default()));
        let (len, list) = (part.len as u32, part.segments);
        self.requests.push_mut(Request {
            head,
            status,
            offset,
            len,
            list,
            kind,
        })
    }

    /// Returns the kind, the byte offset, and the segments or, for a zeroing, the ranges.
    fn parse(
        &mut self,
        chain: Chain,
        memory: &GuestMemory,
    ) -> Result<(Kind, u64, Part), RequestError> {
        let Chain {
            mut readable,
            writable,
            flaw,
            ..
        } = chain;
        if let Some(flaw) = flaw {
            return Err(RequestError::Malformed(flaw));
        }
        let [kind, sector] =
            self.take_record(&mut readable, memory)
                .ok_or(RequestError::Malformed(
                    "the header is shorter than 16 bytes",
                ))?;
        let zeroing = match kind as u32 {
            VIRTIO_BLK_T_IN => {
                return Ok((Kind::Read, offset(sector, &writable, &readable)?, writable));
            }
            VIRTIO_BLK_T_OUT => {
                return Ok((Kind::Write, offset(sector, &readable, &writable)?, readable));
            }
            VIRTIO_BLK_T_FLUSH => return Ok((Kind::Flush, 0, Part::default())),
            VIRTIO_BLK_T_GET_ID => return Ok((Kind::Identify, 0, self.cut_for_serial(writable))),
            VIRTIO_BLK_T_DISCARD => Zeroing::Discard,
            VIRTIO_BLK_T_WRITE_ZEROES => Zeroing::WriteZeroes,
            VIRTIO_BLK_T_SECURE_ERASE => Zeroing::SecureErase,
            _ => return Err(RequestError::Unsupported),
        };
        let segments = self.take_ranges(zeroing, readable, memory)?;
        Ok((Kind::Zero(zeroing), 0, Part { segments, len: 0 }))
    }

    /// Takes two little-endian words off the front of `part`.
    fn take_record(&mut self, part: &mut Part, memory: &GuestMemory) -> Option<[u64; 2]> {
        part.len = part.len.checked_sub(RECORD_SIZE as u64)?;
        let mut bytes = [0u8; RECORD_SIZE];
        let mut filled = 0;
        while filled < RECORD_SIZE {
            let segment = &mut self.segments[part.segments.start];
            let len = segment.len.min(RECORD_SIZE - filled);
            memory
                .span(segment.address, len)
                .copy_to_slice(&mut bytes[filled..filled + len]);
            filled += len;
            segment.address = segment.address.wrapping_add(len as u64);
            segment.len -= len;
            part.segments.start += usize::from(segment.len == 0);
        }
        let words: [u64; 2] = zerocopy::transmute!(bytes);
        Some(words.map(u64::from_le))
    }

    /// Parses records of `sector u64, sectors u32, flags u32`.
    fn take_ranges(
        &mut self,
        zeroing: Zeroing,
        mut data: Part,
        memory: &GuestMemory,
    ) -> Result<Range<usize>, RequestError> {
        let count = data.len / RECORD_SIZE as u64;
        if !data.len.is_multiple_of(RECORD_SIZE as u64) || !(1..=MAX_RANGES.into()).contains(&count)
        {
            return Err(RequestError::Malformed(
                "a zeroing needs 1 to 256 ranges of 16 bytes",
            ));
        }
        let known_flags = match zeroing {
            Zeroing::WriteZeroes => VIRTIO_BLK_WRITE_ZEROES_FLAG_UNMAP,
            Zeroing::Discard | Zeroing::SecureErase => 0,
        };
        let first = self.ranges.len();
        while let Some([sector, rest]) = self.take_record(&mut data, memory) {
            let (sectors, flags) = (rest as u32, (rest >> 32) as u32);
            if flags & !known_flags != 0 {
                return Err(RequestError::Unsupported);
            }
            let end = sector.checked_add(sectors.into());
            let end = end
                .and_then(|end| end.checked_mul(SECTOR_SIZE))
                .ok_or(RequestError::OutOfRange)?;
            self.ranges.push(sector * SECTOR_SIZE..end);
        }
        Ok(first..self.ranges.len())
    }

    /// Shortens `buffer` to the 20 bytes that a serial has at most.
    fn cut_for_serial(&mut self, mut buffer: Part) -> Part {
        buffer.len = 0;
        for segment in &mut self.segments[buffer.segments.clone()] {
            segment.len = segment
                .len
                .min((VIRTIO_BLK_ID_BYTES as u64 - buffer.len) as usize);
            buffer.len += segment.len as u64;
        }
        buffer
    }

    #[inline(always)]
    pub fn command(&self, request: &Request) -> Command<'_> {
        let data = || Data {
            offset: request.offset,
            len: request.len.into(),
            segments: &self.segments[request.list.clone()],
        };
        match request.kind {
            Kind::Read => Command::Read(data()),
            Kind::Write => Command::Write(data()),
            Kind::Flush => Command::Flush,
            Kind::Zero(zeroing) => Command::Zero(zeroing, &self.ranges[request.list.clone()]),
            Kind::Identify => Command::Identify(data().segments),
            Kind::Invalid(failure) => Command::Invalid(failure),
        }
    }

    #[inline(always)]
    pub fn commands(&self) -> impl ExactSizeIterator<Item = Command<'_>> + Clone {
        self.requests.iter().map(|request| self.command(request))
    }

    /// Starts loading the first few segments, and their TLB entries.
    #[inline(always)]
    pub fn prefetch_data(&self, memory: &GuestMemory) {
        let mut addresses = [std::ptr::null_mut(); 16];
        for (address, segment) in addresses.iter_mut().zip(&self.segments) {
            if let Some(bytes) = memory.rest_of_region(segment.address) {
                *address = bytes.as_ptr();
            }
        }
        for &address in addresses.iter().take(self.segments.len()) {
            cpu::prefetch(address);
        }
    }

    /// Touches the data of every write, so that memory which has gone shows before the disk changes.
    /// The pages are likely to be cold, and in one short loop their misses overlap.
    #[inline(always)]
    pub fn probe_writes(&self, memory: &GuestMemory) {
        for request in &self.requests {
            if let Kind::Write = request.kind {
                for segment in &self.segments[request.list.clone()] {
                    memory.span(segment.address, segment.len).probe();
                }
            }
        }
    }

    /// The guest memory that `request` fills, beside the status.
    pub fn output(&self, request: &Request) -> &[Segment] {
        match request.output_len() {
            0 => &[],
            _ => &self.segments[request.list.clone()],
        }
    }
}

/// Checks the shape of a read or write of `data`, and returns its byte offset.
fn offset(sector: u64, data: &Part, opposite: &Part) -> Result<u64, RequestError> {
    if opposite.len != 0 {
        return Err(RequestError::Malformed(
            "the data goes the wrong way for the request's type",
        ));
    }
    if !data.len.is_multiple_of(SECTOR_SIZE) || data.len > u32::MAX.into() {
        return Err(RequestError::Malformed(
            "the data is not whole sectors under 4 GiB",
        ));
    }
    sector
        .checked_mul(SECTOR_SIZE)
        .ok_or(RequestError::OutOfRange)
}
