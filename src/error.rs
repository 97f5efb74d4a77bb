//! The one error type of the public API.

use std::fmt::Display;

/// The result of every call in this crate that can fail.
pub type Result<T = (), E = Error> = std::result::Result<T, E>;

/// Why a call failed: a [kind](Error::kind) for programs, and a message for people.
///
/// Messages name a setting by its command-line option, so `--max-memory` stands for
/// [`ServerBuilder::max_memory`](crate::ServerBuilder::max_memory).
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

/// The classes of [`Error`] that a program can tell apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The settings or arguments could never work, whatever the state of the disk.
    InvalidInput,
    /// No server is behind the socket: there never was one, it has stopped, or the fork is gone.
    NotServed,
    /// The disk has no such snapshot, fork or fault rule.
    NotFound,
    /// A snapshot of that name exists already.
    AlreadyExists,
    /// A guest is running on the disk, and the call would harm it.
    InUse,
    /// The server has too many clients at work. A later try may succeed.
    Busy,
    /// The server has reached its cap on memory.
    OutOfMemory,
    /// The disk's power is cut already.
    PoweredOff,
    /// A server or a guest understood the request and refused it, for a reason that has no kind of its own.
    Refused,
    /// A disk image could not be opened or read.
    Image,
    /// The server is of a version that this one does not understand.
    Protocol,
    /// The operating system refused a step, or a file is not what it should be.
    Io,
    /// Something that a guest needs could not be found, fetched or built on the host.
    VmSetup,
    /// A guest has stopped, or its kernel has found a fault in itself. The message has the logs.
    VmFailed,
    /// A command in a guest ended with a status other than 0.
    CommandFailed,
    /// A guest's filesystem could not write all its data to the disk.
    LostWrites,
    /// Whoever read a command's output has left.
    OutputClosed,
    /// The time that was allowed has passed.
    TimedOut,
    /// The caller has asked for the work to stop.
    Cancelled,
}

impl Error {
    pub(crate) fn new(kind: ErrorKind, message: impl Display) -> Self {
        let message = message.to_string();
        Self { kind, message }
    }

    pub(crate) fn invalid_input(message: impl Display) -> Self {
        Self::new(ErrorKind::InvalidInput, message)
    }

    /// The class of this error.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        Self::new(ErrorKind::Io, error)
    }
}

/// Puts the parameter or step that failed in front of an error's message. The kind stays.
pub trait Context<T> {
    fn context(self, subject: impl Display) -> Result<T>;
}

impl<T, E: Into<Error>> Context<T> for Result<T, E> {
    fn context(self, subject: impl Display) -> Result<T> {
        self.map_err(|error| {
            let Error { kind, message } = error.into();
            Error::new(kind, format_args!("{subject}: {message}"))
        })
    }
}
