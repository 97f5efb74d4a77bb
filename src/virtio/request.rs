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

use super::GuestMemory;
use super::chain::{self, Chain, Part};
use crate::disk::{Command, Data, Failure, GuestBytes, SECTOR_SIZE, Zeroing};
use crate::split::Segment;
use crate::store::Span;

/// The ranges in one discard, write-zeroes or secure erase.
pub const MAX_RANGES: u32 = 256;
/// A header and a range are both two 64-bit words.
const RECORD_SIZE: usize = 16;

/// A [`Command`] that names its segments and ranges by their place in the batch.
enum Action {
    Read(u64, Part),
    Write(u64, Part),
    Flush,
    Zero(Zeroing, Range<usize>),
    Identify(Part),
    Invalid(Failure),
}

pub struct Request {
    pub head: u16,
    /// The guest address of the status byte. A broken chain has none.
    pub status: Option<u64>,
    action: Action,
}

/// Parsed requests. Its vectors are used again, so parsing soon stops allocating.
#[derive(Default)]
pub struct Batch {
    pub requests: Vec<Request>,
    segments: Vec<Segment>,
    ranges: Vec<Range<u64>>,
    /// The data that the requests will move.
    bytes: u64,
}

impl Batch {
    #[inline]
    pub fn clear(&mut self) {
        self.requests.clear();
        self.segments.clear();
        self.ranges.clear();
        self.bytes = 0;
    }

    #[inline]
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Parses the chain from `head` in `table`, and adds the request, be it good or bad.
    #[inline]
    pub fn push(&mut self, table: Span, head: u16, memory: &GuestMemory) {
        let (status, action) = match chain::walk(table, head, memory, &mut self.segments) {
            Ok(chain) => (Some(chain.status), self.parse(chain, memory)),
            Err(why) => (None, Err(Failure::Malformed(why))),
        };
        let action = action.unwrap_or_else(Action::Invalid);
        self.requests.push(Request {
            head,
            status,
            action,
        });
    }

    #[inline]
    fn parse(&mut self, chain: Chain, memory: &GuestMemory) -> Result<Action, Failure> {
        let Chain {
            mut readable,
            writable,
            flaw,
            ..
        } = chain;
        flaw.map_or(Ok(()), |flaw| Err(Failure::Malformed(flaw)))?;
        let [kind, sector] = (self.take_record(&mut readable, memory))
            .ok_or(Failure::Malformed("the header is shorter than 16 bytes"))?;
        let zeroing = match kind as u32 {
            VIRTIO_BLK_T_IN => {
                return Ok(Action::Read(
                    self.offset(sector, &writable, &readable)?,
                    writable,
                ));
            }
            VIRTIO_BLK_T_OUT => {
                self.touch(&readable, memory);
                return Ok(Action::Write(
                    self.offset(sector, &readable, &writable)?,
                    readable,
                ));
            }
            VIRTIO_BLK_T_FLUSH => return Ok(Action::Flush),
            VIRTIO_BLK_T_GET_ID => return Ok(Action::Identify(self.cut_for_serial(writable))),
            VIRTIO_BLK_T_DISCARD => Zeroing::Discard,
            VIRTIO_BLK_T_WRITE_ZEROES => Zeroing::WriteZeroes,
            VIRTIO_BLK_T_SECURE_ERASE => Zeroing::SecureErase,
            _ => return Err(Failure::Unsupported),
        };
        Ok(Action::Zero(
            zeroing,
            self.take_ranges(zeroing, readable, memory)?,
        ))
    }

    /// Checks the shape of a read or write of `data`, and returns its byte offset.
    #[inline]
    fn offset(&mut self, sector: u64, data: &Part, opposite: &Part) -> Result<u64, Failure> {
        if opposite.len != 0 {
            return Err(Failure::Malformed(
                "the data goes the wrong way for the request's type",
            ));
        }
        if !data.len.is_multiple_of(SECTOR_SIZE) || data.len > u32::MAX.into() {
            return Err(Failure::Malformed(
                "the data is not whole sectors under 4 GiB",
            ));
        }
        self.bytes += data.len;
        sector.checked_mul(SECTOR_SIZE).ok_or(Failure::OutOfRange)
    }

    /// Reads the last byte of each segment. If the front end has cut its memory file short, that
    /// comes to light before the disk is overwritten with what is left.
    #[inline]
    fn touch(&self, data: &Part, memory: &GuestMemory) {
        for segment in &self.segments[data.segments.clone()] {
            if let Some(last) = segment.len.checked_sub(1) {
                memory.span(segment.address + last as u64, 1).read::<u8>(0);
            }
        }
    }

    /// Takes two little-endian words off the front of `part`.
    #[inline]
    fn take_record(&mut self, part: &mut Part, memory: &GuestMemory) -> Option<[u64; 2]> {
        part.len = part.len.checked_sub(RECORD_SIZE as u64)?;
        let mut bytes = [0u8; RECORD_SIZE];
        let mut filled = 0;
        while filled < RECORD_SIZE {
            let segment = &mut self.segments[part.segments.start];
            let len = segment.len.min(RECORD_SIZE - filled);
            let source = memory.span(segment.address, len);
            match len {
                RECORD_SIZE => bytes = zerocopy::transmute!(source.read::<[u64; 2]>(0)),
                _ => source.copy_to_slice(&mut bytes[filled..filled + len]),
            }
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
    ) -> Result<Range<usize>, Failure> {
        let count = data.len / RECORD_SIZE as u64;
        if !data.len.is_multiple_of(RECORD_SIZE as u64) || !(1..=MAX_RANGES.into()).contains(&count)
        {
            return Err(Failure::Malformed(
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
                return Err(Failure::Unsupported);
            }
            let end = sector.checked_add(sectors.into());
            let end =
                (end.and_then(|end| end.checked_mul(SECTOR_SIZE))).ok_or(Failure::OutOfRange)?;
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

    #[inline]
    pub fn command(&self, request: &Request) -> Command<'_> {
        let data = |offset, part: &Part| Data {
            offset,
            len: part.len,
            segments: &self.segments[part.segments.clone()],
        };
        match &request.action {
            Action::Read(offset, part) => Command::Read(data(*offset, part)),
            Action::Write(offset, part) => Command::Write(data(*offset, part)),
            Action::Flush => Command::Flush,
            Action::Zero(zeroing, ranges) => Command::Zero(*zeroing, &self.ranges[ranges.clone()]),
            Action::Identify(part) => Command::Identify(data(0, part).segments),
            Action::Invalid(failure) => Command::Invalid(*failure),
        }
    }

    /// The guest memory that `request` fills if it succeeds, and its length.
    #[inline]
    pub fn output(&self, request: &Request) -> (&[Segment], u32) {
        match &request.action {
            Action::Read(_, part) | Action::Identify(part) => {
                (&self.segments[part.segments.clone()], part.len as u32)
            }
            _ => (&[], 0),
        }
    }
}
