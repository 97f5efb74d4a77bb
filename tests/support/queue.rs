//! virtio-blk requests on one ring (virtio 1.2, section 5.2.6).
//!
//! Offsets and lengths are in bytes. Buffers come from the queue's own slice of guest memory, which
//! is reused in a circle, so the requests in flight must together fit in it.

use std::ops::Range;

use virtio_bindings::virtio_blk::*;

use super::{Buffer, MIB, Memory, Ring, SECTOR};

/// What fills a buffer before the device does, so that a byte that is never written shows.
const UNWRITTEN: u8 = 0xee;

/// `read` and `write` cut longer transfers into requests of this size.
const LONGEST_REQUEST: usize = MIB as usize;

/// Why a request did not end with status OK.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    IoError,
    Unsupported,
    /// The chain came back, but its status byte holds no status.
    NoStatus,
    Disconnected,
    TimedOut,
}

/// The 16 bytes that open a request.
pub fn header(kind: u32, sector: u64) -> Vec<u8> {
    [&kind.to_le_bytes()[..], &[0; 4], &sector.to_le_bytes()].concat()
}

/// One range of a discard, write-zeroes or secure-erase request.
pub fn range(offset: u64, len: u64, flags: u32) -> Vec<u8> {
    let sectors = u32::try_from(sector(len)).unwrap();
    [
        &sector(offset).to_le_bytes()[..],
        &sectors.to_le_bytes(),
        &flags.to_le_bytes(),
    ]
    .concat()
}

fn sector(bytes: u64) -> u64 {
    assert_eq!(bytes % SECTOR, 0, "not a whole number of sectors");
    bytes / SECTOR
}

/// A request that has been offered to the device. [`Queue::finish`] collects it.
#[derive(Clone, Copy, Debug)]
pub struct Pending {
    pub head: u16,
    pub reply: Buffer,
    pub status: Buffer,
}

pub struct Queue {
    pub ring: Ring,
    space: Range<u64>,
    next_free: u64,
}

impl Queue {
    /// The guest memory that a queue needs: its ring, and then its buffers.
    pub const SPACE: u64 = 8 * MIB;

    pub fn new(memory: &Memory, address: u64, size: u16, event_index: bool) -> Self {
        let space = address + Ring::SPACE..address + Self::SPACE;
        let ring = Ring::new(memory, address, size, event_index);
        Self {
            ring,
            next_free: space.start,
            space,
        }
    }

    pub fn read(&mut self, offset: u64, len: usize) -> Result<Vec<u8>, Failure> {
        let mut bytes = Vec::with_capacity(len);
        for done in (0..len).step_by(LONGEST_REQUEST) {
            let (start, part) = (
                sector(offset + done as u64),
                LONGEST_REQUEST.min(len - done),
            );
            bytes.extend_from_slice(&self.request(VIRTIO_BLK_T_IN, start, &[], part)?);
        }
        Ok(bytes)
    }

    pub fn write(&mut self, offset: u64, bytes: &[u8]) -> Result<(), Failure> {
        for (index, part) in bytes.chunks(LONGEST_REQUEST).enumerate() {
            let start = sector(offset + (index * LONGEST_REQUEST) as u64);
            self.request(VIRTIO_BLK_T_OUT, start, part, 0)?;
        }
        Ok(())
    }

    pub fn flush(&mut self) -> Result<(), Failure> {
        self.request(VIRTIO_BLK_T_FLUSH, 0, &[], 0).map(drop)
    }

    pub fn discard(&mut self, offset: u64, len: u64) -> Result<(), Failure> {
        self.request(VIRTIO_BLK_T_DISCARD, 0, &range(offset, len, 0), 0)
            .map(drop)
    }

    pub fn write_zeroes(&mut self, offset: u64, len: u64, unmap: bool) -> Result<(), Failure> {
        let flags = if unmap {
            VIRTIO_BLK_WRITE_ZEROES_FLAG_UNMAP
        } else {
            0
        };
        self.request(VIRTIO_BLK_T_WRITE_ZEROES, 0, &range(offset, len, flags), 0)
            .map(drop)
    }

    /// The serial, without the zeros that pad it.
    pub fn serial(&mut self) -> Result<String, Failure> {
        let bytes = self.request(VIRTIO_BLK_T_GET_ID, 0, &[], VIRTIO_BLK_ID_BYTES as usize)?;
        Ok(String::from_utf8_lossy(&bytes)
            .trim_end_matches('\0')
            .to_owned())
    }

    /// Any request in the usual framing. Returns the `reply_len` bytes that the device filled.
    pub fn request(
        &mut self,
        kind: u32,
        sector: u64,
        payload: &[u8],
        reply_len: usize,
    ) -> Result<Vec<u8>, Failure> {
        let pending = self.begin(kind, sector, payload, reply_len);
        self.ring.notify();
        self.finish(pending)
    }

    /// Offers a request, with no kick.
    pub fn begin(&mut self, kind: u32, sector: u64, payload: &[u8], reply_len: usize) -> Pending {
        let (header, payload) = (self.readable(&header(kind, sector)), self.readable(payload));
        let (reply, status) = (self.writable(reply_len), self.writable(1));
        let mut chain = vec![header, payload, reply, status];
        chain.retain(|buffer| buffer.len > 0);
        Pending {
            head: self.ring.push(&chain),
            reply,
            status,
        }
    }

    /// Waits for `pending`, which must be the oldest request: radixblk completes them in order.
    pub fn finish(&mut self, pending: Pending) -> Result<Vec<u8>, Failure> {
        let used = self.ring.wait()?;
        assert_eq!(used.head, pending.head, "another chain came back");
        self.status(pending.status)?;
        assert_eq!(used.len, pending.reply.len + 1, "the used length is wrong");
        Ok(self.contents(pending.reply))
    }

    /// A request of type `kind` for the start of the disk, with its data at a chosen `address`.
    pub fn transfer(&mut self, kind: u32, address: u64, len: usize) -> Result<(), Failure> {
        let data = Buffer {
            address,
            len: len as u32,
            writable: kind != VIRTIO_BLK_T_OUT,
        };
        let chain = [self.readable(&header(kind, 0)), data, self.writable(1)];
        self.submit(&chain)
    }

    /// Sends any chain and waits. The status is taken from the last byte of its last buffer.
    pub fn submit(&mut self, chain: &[Buffer]) -> Result<(), Failure> {
        let head = self.ring.push(chain);
        self.complete(head, chain)
    }

    /// Like [`Queue::submit`], through an indirect table.
    pub fn submit_indirect(&mut self, chain: &[Buffer]) -> Result<(), Failure> {
        let table = self.allocate(16 * chain.len());
        let head = self.ring.push_indirect(table, chain);
        self.complete(head, chain)
    }

    /// A buffer for the device to read, holding `bytes`.
    pub fn readable(&mut self, bytes: &[u8]) -> Buffer {
        let address = self.allocate(bytes.len());
        self.ring.memory.write(address, bytes);
        Buffer {
            address,
            len: bytes.len() as u32,
            writable: false,
        }
    }

    /// A buffer for the device to fill.
    pub fn writable(&mut self, len: usize) -> Buffer {
        Buffer {
            writable: true,
            ..self.readable(&vec![UNWRITTEN; len])
        }
    }

    pub fn contents(&self, buffer: Buffer) -> Vec<u8> {
        self.ring.memory.read(buffer.address, buffer.len as usize)
    }

    /// Reads the last byte of `buffer` as a status.
    pub fn status(&self, buffer: Buffer) -> Result<(), Failure> {
        match self.contents(buffer.split_at(buffer.len - 1).1)[0].into() {
            VIRTIO_BLK_S_OK => Ok(()),
            VIRTIO_BLK_S_IOERR => Err(Failure::IoError),
            VIRTIO_BLK_S_UNSUPP => Err(Failure::Unsupported),
            _ => Err(Failure::NoStatus),
        }
    }

    fn complete(&mut self, head: u16, chain: &[Buffer]) -> Result<(), Failure> {
        self.ring.notify();
        assert_eq!(self.ring.wait()?.head, head, "another chain came back");
        self.status(*chain.last().unwrap())
    }

    fn allocate(&mut self, len: usize) -> u64 {
        let len = (len as u64).next_multiple_of(16);
        assert!(
            len < self.space.end - self.space.start,
            "the buffer is too long"
        );
        if self.next_free + len >= self.space.end {
            self.next_free = self.space.start;
        }
        self.next_free += len;
        self.next_free - len
    }
}
