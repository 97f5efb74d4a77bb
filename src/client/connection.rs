//! The client's end of a control socket.

use std::io::{self, ErrorKind};
use std::os::fd::BorrowedFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use crate::control::protocol::{ErrorReply, Reply, Request};
use crate::control::socket;
use crate::control::wire::{self, LineReader};

/// Far more than the status of a disk with thousands of snapshots and forks.
const MAX_REPLY: usize = 256 << 20;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("no disk is served at {}: {}", .0.display(), .1)]
    NotServed(PathBuf, &'static str),
    #[error("cannot reach {}: {}", .0.display(), .1)]
    Unreachable(PathBuf, io::Error),
    #[error("the server closed the connection")]
    Closed,
    #[error("the server's reply makes no sense to this version of radixblk: {0}")]
    Unintelligible(String),
    #[error(transparent)]
    Refused(ErrorReply),
    #[error("control socket: {0}")]
    Io(#[from] io::Error),
}

impl Error {
    /// The error for a reply of another kind than the request has.
    pub fn unexpected(reply: &Reply) -> Self {
        Self::Unintelligible(format!("{reply:?}"))
    }
}

/// A connection to the control socket of one disk.
pub struct Connection {
    stream: UnixStream,
    reader: LineReader,
}

impl Connection {
    /// Connects to the disk whose vhost-user socket is `disk`.
    pub fn connect(disk: &Path) -> Result<Self, Error> {
        let path = socket::control_path(disk);
        let stream = socket::connect(&path).map_err(|error| {
            let reason = match error.kind() {
                ErrorKind::NotFound if disk.extension().is_some_and(|end| end == "ctl") => {
                    "name a disk by its vhost-user socket, without .ctl"
                }
                ErrorKind::NotFound => "it has no control socket (give the server's --socket-path)",
                ErrorKind::ConnectionRefused => "its server is no longer running",
                _ => return Error::Unreachable(path, error),
            };
            Error::NotServed(disk.to_owned(), reason)
        })?;
        let reader = LineReader::new(MAX_REPLY);
        Ok(Self { stream, reader })
    }

    /// Sends a request and returns its first reply.
    pub fn call(
        &mut self,
        request: &Request,
        descriptors: &[BorrowedFd<'_>],
    ) -> Result<Reply, Error> {
        match wire::send(&self.stream, &request.versioned(), descriptors) {
            // A server that hangs up early has said why.
            Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
            _ => self.next_reply(),
        }
    }

    /// The next reply to a request that has several.
    pub fn next_reply(&mut self) -> Result<Reply, Error> {
        let line = match self.reader.next_line(&self.stream) {
            Err(error) if error.kind() == ErrorKind::ConnectionReset => None,
            other => other?,
        };
        match serde_json::from_slice(&line.ok_or(Error::Closed)?) {
            Ok(Reply::Error(failure)) => Err(Error::Refused(failure)),
            Ok(reply) => Ok(reply),
            Err(error) if error.is_eof() => Err(Error::Closed),
            Err(error) => Err(Error::Unintelligible(error.to_string())),
        }
    }
}
