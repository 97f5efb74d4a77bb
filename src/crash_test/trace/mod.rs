//! What a workload did, and what it left.
//!
//! The calls, timings and files are defined in `src/agent/protocol`, since a guest sends them. This
//! adds what only the host needs to know of them, and their words.

mod listing;
mod sites;

use std::fmt;
use std::io;

use serde::{Deserialize, Serialize};

pub use listing::Listing;
pub use sites::sites;

pub use crate::protocol::stack::Frame;
pub use crate::protocol::steps::{Entry, EntryKind};
pub use crate::protocol::trace::{
    Call, CallKind, END_MARK, FailingRequest, STORE, Timing, folder_of,
};

/// One step of a workload.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Event {
    /// It made a system call.
    Call(Call),
    /// It ran `mark` with this text. The mark `end` says that it ended with status 0.
    Mark(String),
    /// It wrote this to its standard output.
    Output(Printed),
    /// It crashed, and what follows is its restart.
    Restart(Crashed),
}

/// How a first crash came about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Crashed {
    /// The power failed.
    PowerCut,
    /// The workload was killed, and what it had written stayed in the kernel's memory.
    Killed,
}

/// What a workload has printed. In JSON it is a string, or else an array of bytes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Printed(Encoded);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(untagged)]
enum Encoded {
    Text(String),
    Bytes(Vec<u8>),
}

impl Printed {
    pub(crate) fn new(bytes: Vec<u8>) -> Self {
        let text = String::from_utf8(bytes);
        Self(text.map_or_else(|error| Encoded::Bytes(error.into_bytes()), Encoded::Text))
    }

    /// Its bytes, which may be several lines or a part of one.
    pub fn as_bytes(&self) -> &[u8] {
        match &self.0 {
            Encoded::Text(text) => text.as_bytes(),
            Encoded::Bytes(bytes) => bytes,
        }
    }
}

impl Call {
    pub(crate) fn has_failed(&self) -> bool {
        self.error != 0 || self.is_short
    }

    pub(crate) fn paths_mut(&mut self) -> impl Iterator<Item = &mut String> {
        [&mut self.path].into_iter().chain(&mut self.to)
    }
}

impl Event {
    pub(crate) fn call(&self) -> Option<&Call> {
        match self {
            Self::Call(call) => Some(call),
            _ => None,
        }
    }

    pub(crate) fn mark(&self) -> Option<&str> {
        match self {
            Self::Mark(text) => Some(text),
            _ => None,
        }
    }

    pub(crate) fn output(&self) -> Option<&[u8]> {
        match self {
            Self::Output(printed) => Some(printed.as_bytes()),
            _ => None,
        }
    }

    /// Whether a check is told of it.
    pub(crate) fn is_promise(&self) -> bool {
        matches!(self, Self::Mark(_) | Self::Output(_))
    }

    pub(crate) fn is_restart(&self) -> bool {
        matches!(self, Self::Restart(_))
    }
}

impl Timing {
    /// Whether writes are lost and torn one by one in its log. The timings that hold data back
    /// are there for the states at their commits, and the others send the disk the same writes.
    pub(crate) fn is_searched_inside(&self) -> bool {
        !matches!(self, Self::SlowDisk | Self::LateFiles { .. })
    }
}

/// Text without the parts that differ from run to run: words with digits, and hexadecimal ones.
pub fn pattern(text: &str) -> String {
    let varies = |word: &str| {
        word.contains(|character: char| character.is_ascii_digit())
            || (word.len() > 1 && word.chars().all(|digit| digit.is_ascii_hexdigit()))
    };
    let words = text.split(|character: char| !character.is_alphanumeric());
    let words: Vec<&str> = words.filter(|word| !varies(word)).collect();
    words.join(" ")
}

impl fmt::Display for Call {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { path, bytes, .. } = self;
        match (self.operation, self.name.as_str()) {
            (CallKind::Create, "open" | "creat") => write!(formatter, "create {path}")?,
            (CallKind::Truncate, "open" | "creat") => write!(formatter, "open {path} (O_TRUNC)")?,
            (CallKind::Truncate, name) => write!(formatter, "{name} {path} to {bytes} bytes")?,
            (CallKind::Write, name) if self.error == 0 => {
                write!(formatter, "{name} {path}, {bytes} bytes at {}", self.offset)?;
            }
            (CallKind::Sync, name) if *bytes > 0 => {
                write!(formatter, "{name} {path}, {bytes} bytes at {}", self.offset)?;
            }
            (_, name) if path.is_empty() => write!(formatter, "{name}")?,
            (_, name) => write!(formatter, "{name} {path}")?,
        }
        if let Some(to) = &self.to {
            write!(formatter, " to {to}")?;
        }
        if self.count > 1 {
            write!(formatter, ", in {} calls", self.count)?;
        }
        if self.is_short {
            write!(formatter, " SHORT: the disk is full")?;
        }
        if self.error != 0 {
            let error = io::Error::from_raw_os_error(self.error);
            write!(formatter, " FAILED: {error}")?;
        }
        Ok(())
    }
}

impl fmt::Display for Event {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Call(call) => call.fmt(formatter),
            Self::Mark(text) if text == END_MARK => write!(formatter, "exit 0"),
            Self::Mark(text) => write!(formatter, "mark {text:?}"),
            Self::Output(printed) => {
                const SHOWN: usize = 72;
                let text = String::from_utf8_lossy(printed.as_bytes());
                let text = text.strip_suffix('\n').unwrap_or(&text);
                let shown: String = text.chars().take(SHOWN).collect();
                let more = if shown.len() < text.len() { "..." } else { "" };
                write!(formatter, "print {shown:?}{more}")
            }
            Self::Restart(Crashed::PowerCut) => {
                write!(formatter, "------ power cut, and restart ------")
            }
            Self::Restart(Crashed::Killed) => {
                write!(formatter, "------ killed, and restart ------")
            }
        }
    }
}

impl fmt::Display for FailingRequest {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(match self {
            Self::Write => "write",
            Self::Flush => "flush",
            Self::Space => "call that needs space",
        })
    }
}

impl fmt::Display for Timing {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = match self {
            Self::Undisturbed => "undisturbed",
            Self::EarlyNames => "a journal commit after each call",
            Self::EarlyData => "data written back after each call",
            Self::InOrder => "data written back and a commit after each call",
            Self::SlowDisk => "a slow disk, with commits that overtake the data",
            Self::LateFiles { paths, streams } => &match (&paths[..], &streams[..]) {
                ([path], [stream]) if stream % 2 == 1 => {
                    format!("all written back early but what overwrites {path}")
                }
                ([path], _) => format!("all written back early but {path}"),
                _ => format!("all written back early but {} files", paths.len()),
            },
            Self::Failing {
                request: FailingRequest::Space,
                number,
            } => &format!("the disk is full from call {number} on, of those that need space"),
            Self::Failing { request, number } => &format!("disk {request} {number} fails"),
            Self::AsLogged => "as the log was recorded",
            Self::Model => "the model of what POSIX promises",
        };
        formatter.pad(text)
    }
}
