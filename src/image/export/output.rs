//! The descriptor that an image is written to, from front to back.

use std::fs::File;
use std::io::{self, Seek, SeekFrom, Write};
use std::os::unix::fs::{FileExt, FileTypeExt};

use rustix::event::{PollFd, PollFlags, poll};
use rustix::fs::{OFlags, fcntl_getfl};

use crate::image::CHUNK_SIZE;

pub struct Output<'a> {
    kind: Kind<'a>,
    /// Counted from the image's first byte.
    position: u64,
}

#[derive(Clone, Copy)]
enum Kind<'a> {
    /// A regular file that ends at `start`. It can have holes, and be written in any order.
    Sparse { file: &'a File, start: u64 },
    /// Anything else gets every byte in order. A block device has only so much `room`.
    Stream { file: &'a File, room: Option<u64> },
    /// For a rehearsal.
    Nowhere,
}

impl<'a> Output<'a> {
    pub fn new(mut file: &'a File) -> io::Result<Self> {
        let metadata = file.metadata()?;
        let mut kind = Kind::Stream { file, room: None };
        if metadata.file_type().is_block_device() {
            let start = file.stream_position()?;
            let room = Some(file.seek(SeekFrom::End(0))?.saturating_sub(start));
            file.seek(SeekFrom::Start(start))?;
            kind = Kind::Stream { file, room };
        } else if metadata.is_file() && !fcntl_getfl(file)?.contains(OFlags::APPEND) {
            let start = file.stream_position()?;
            if start >= metadata.len() {
                kind = Kind::Sparse { file, start };
            }
        }
        Ok(Self { kind, position: 0 })
    }

    pub fn nowhere() -> Self {
        Self {
            kind: Kind::Nowhere,
            position: 0,
        }
    }

    pub fn position(&self) -> u64 {
        self.position
    }

    /// Whether [`Self::rewrite_start`] is impossible.
    pub fn is_stream(&self) -> bool {
        matches!(self.kind, Kind::Stream { .. })
    }

    /// Fails, before anything is written, if an image of `len` bytes cannot fit.
    pub fn reserve(&self, len: u64) -> io::Result<()> {
        match self.kind {
            Kind::Sparse { file, start } => file.set_len(start.saturating_add(len)),
            Kind::Stream {
                room: Some(room), ..
            } if room < len => Err(io::Error::other(format!(
                "the device is too small: the image has {len} bytes, and it has room for {room}"
            ))),
            _ => Ok(()),
        }
    }

    pub fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        match self.kind {
            Kind::Sparse { file, start } => file.write_all_at(bytes, start + self.position)?,
            Kind::Stream { file, .. } => write_waiting(file, bytes)?,
            Kind::Nowhere => {}
        }
        self.position += bytes.len() as u64;
        Ok(())
    }

    /// Leaves zeros up to `position`. A stream takes time over them, which `progress` is told of.
    pub fn skip_to(
        &mut self,
        position: u64,
        mut progress: impl FnMut(u64) -> io::Result<()>,
    ) -> io::Result<()> {
        if self.is_stream() {
            let zeros = vec![0; (position - self.position).min(CHUNK_SIZE as u64) as usize];
            while self.position < position {
                let len = (position - self.position).min(zeros.len() as u64);
                self.write(&zeros[..len as usize])?;
                progress(self.position)?;
            }
        }
        self.position = position;
        Ok(())
    }

    pub fn rewrite_start(&self, bytes: &[u8]) -> io::Result<()> {
        match self.kind {
            Kind::Sparse { file, start } => file.write_all_at(bytes, start),
            _ => Err(io::ErrorKind::NotSeekable.into()),
        }
    }

    /// Leaves the descriptor at the image's end, where a shell's next command expects it.
    pub fn finish(self) -> io::Result<()> {
        if let Kind::Sparse { mut file, start } = self.kind {
            file.set_len(start + self.position)?;
            file.seek(SeekFrom::Start(start + self.position))?;
        }
        Ok(())
    }
}

/// Whoever made a pipe may have made it non-blocking, and shares that setting with us.
fn write_waiting(mut file: &File, mut bytes: &[u8]) -> io::Result<()> {
    while !bytes.is_empty() {
        match file.write(bytes) {
            Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
            Ok(len) => bytes = &bytes[len..],
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                // If this fails, so does the next write.
                let _ = poll(&mut [PollFd::new(file, PollFlags::OUT)], None);
            }
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}
