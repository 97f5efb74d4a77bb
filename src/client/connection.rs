//! The client's end of a control socket.

use std::io;
use std::os::fd::BorrowedFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use crate::control::protocol::{Reply, Request};
use crate::control::socket;
use crate::control::wire::{self, LineReader};
use crate::error::{Context, Error, ErrorKind, Result};

/// Far more than the status of a disk with thousands of snapshots and forks.
const MAX_REPLY: usize = 256 << 20;

const SUBJECT: &str = "control socket";

/// A connection to the control socket of one disk.
pub struct Connection {
    stream: UnixStream,
    reader: LineReader,
}

impl Connection {
    /// Connects to the disk whose vhost-user socket is `disk`.
    pub fn open(disk: &Path) -> Result<Self> {
        let path = socket::control_path(disk);
        let error = match socket::connect(&path) {
            Ok(stream) => {
                let reader = LineReader::new(MAX_REPLY);
                return Ok(Self { stream, reader });
            }
            Err(error) => error,
        };
        let reason = match error.kind() {
            io::ErrorKind::NotFound if disk.extension().is_some_and(|end| end == "ctl") => {
                "name a disk by its vhost-user socket, without .ctl"
            }
            io::ErrorKind::NotFound => "it has no control socket (give the server's --socket-path)",
            io::ErrorKind::ConnectionRefused => "its server is no longer running",
            _ => return Err(error).context(format_args!("cannot reach {}", path.display())),
        };
        let message = format!("no disk is served at {}: {reason}", disk.display());
        Err(Error::new(ErrorKind::NotServed, message))
    }

    /// Sends a request and returns its first reply.
    pub fn call(&mut self, request: &Request, descriptors: &[BorrowedFd<'_>]) -> Result<Reply> {
        self.send(request, descriptors)?;
        self.next_reply()
    }

    pub fn send(&mut self, request: &Request, descriptors: &[BorrowedFd<'_>]) -> Result {
        match wire::send(&self.stream, &request.versioned(), descriptors) {
            // A server that hangs up early has said why.
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
            other => other.context(SUBJECT),
        }
    }

    /// The next reply to a request that has several.
    pub fn next_reply(&mut self) -> Result<Reply> {
        parse(self.reader.next_line(&self.stream))
    }

    /// Like [`Self::next_reply`], but `None` if the server stays silent for `timeout`.
    pub fn next_reply_within(&mut self, timeout: Duration) -> Result<Option<Reply>> {
        // To the kernel, zero would mean no limit.
        let timeout = timeout.max(Duration::from_micros(1));
        self.stream.set_read_timeout(Some(timeout))?;
        let line = self.reader.next_line(&self.stream);
        self.stream.set_read_timeout(None)?;
        match line {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(None),
            line => parse(line).map(Some),
        }
    }
}

fn parse(line: io::Result<Option<Vec<u8>>>) -> Result<Reply> {
    let closed = || Error::new(ErrorKind::NotServed, "the server closed the connection");
    let line = match line {
        Err(error) if error.kind() == io::ErrorKind::ConnectionReset => None,
        other => other.context(SUBJECT)?,
    };
    match serde_json::from_slice(&line.ok_or_else(closed)?) {
        Ok(Reply::Error(refusal)) => Err(refusal.into()),
        Ok(reply) => Ok(reply),
        Err(error) if error.is_eof() => Err(closed()),
        Err(error) => Err(unintelligible(error)),
    }
}

/// The error for a reply of another kind than the request has.
pub fn unexpected(reply: Reply) -> Error {
    unintelligible(format_args!("{reply:?}"))
}

/// Succeeds only for the reply that says a request is complete.
pub fn expect_done(reply: Reply) -> Result {
    match reply {
        Reply::Done { .. } => Ok(()),
        other => Err(unexpected(other)),
    }
}

fn unintelligible(detail: impl std::fmt::Display) -> Error {
    let message =
        format!("the server's reply makes no sense to this version of radixblk: {detail}");
    Error::new(ErrorKind::Protocol, message)
}
