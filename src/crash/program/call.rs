//! What a workload did: its system calls that concern the folder, and its marks.

use std::fmt;
use std::io;

use serde::{Deserialize, Serialize};

use crate::vm::protocol::UNNAMED;

/// A system call that changed the folder under test or made part of it durable.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Call {
    /// The system call, such as `pwrite` or `fdatasync`.
    pub name: String,
    /// What kind of call that is.
    pub operation: CallKind,
    /// The file, relative to the folder. Backslashes, control characters and bytes that are not
    /// UTF-8 are written as escapes.
    pub path: String,
    /// The new name that a rename or a link gives.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub to: Option<String>,
    /// Where a write begins.
    pub offset: u64,
    /// The length of a write, or the size that a truncation leaves.
    pub bytes: u64,
    /// How many calls this stands for. Long series of sequential writes are told in groups.
    pub count: u64,
    /// Whether a write begins inside the file, and not at or past its end.
    pub overwrites: bool,
    /// Whether a write was durable when it returned, as with `O_SYNC`.
    pub is_synced: bool,
    /// The error number with which the call failed, or 0.
    pub error: i32,
    /// The file's inode number.
    pub inode: u64,
    /// Counts the files in the order in which they are first written, from 1; else 0.
    pub file: u64,
}

/// The kinds of [`Call`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum CallKind {
    /// Makes a file, a folder or a symbolic link.
    Create,
    /// Writes data.
    Write,
    /// Sets a file's size.
    Truncate,
    /// Allocates, frees or clones a part of a file.
    Allocate,
    /// Maps a file, which can from then on change without any call.
    Map,
    /// Moves a name.
    Rename,
    /// Adds a name.
    Link,
    /// Removes a name.
    Remove,
    /// Changes the mode, the owner or an extended attribute.
    Attributes,
    /// Makes one file or folder durable.
    Sync,
    /// Makes the whole filesystem durable.
    SyncAll,
    /// Starts to write a file's pages, which makes nothing durable.
    WriteBack,
    /// Submits asynchronous requests, whose files are not known.
    #[default]
    Opaque,
}

/// One step of a workload.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Event {
    /// It made a system call.
    Call(Call),
    /// It ran `mark` with this text. The mark `end` says that it ended with status 0.
    Mark(String),
}

/// The mark that follows a workload's successful end.
pub const END_MARK: &str = "end";

impl Call {
    /// The name that the call leaves the file with.
    pub(super) fn new_path(&self) -> &str {
        self.to.as_deref().unwrap_or(&self.path)
    }

    pub(super) fn changes_a_name(&self) -> bool {
        use CallKind::{Create, Link, Remove, Rename};
        matches!(self.operation, Create | Rename | Link | Remove) && self.new_path() != UNNAMED
    }

    /// Which pages of which file the call dirties. The guest numbers streams in the same way.
    pub(super) fn stream(&self) -> Option<u64> {
        match self.operation {
            CallKind::Write if !self.is_synced => Some(2 * self.file + u64::from(self.overwrites)),
            CallKind::Map => Some(2 * self.file + 1),
            _ => None,
        }
    }
}

impl Event {
    pub(super) fn call(&self) -> Option<&Call> {
        match self {
            Self::Call(call) => Some(call),
            Self::Mark(_) => None,
        }
    }

    pub(super) fn mark(&self) -> Option<&str> {
        match self {
            Self::Call(_) => None,
            Self::Mark(text) => Some(text),
        }
    }
}

/// The folder that holds `path`, which is `.` at the top.
pub(super) fn folder_of(path: &str) -> &str {
    path.rsplit_once('/').map_or(".", |(folder, _)| folder)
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
            (_, name) if path.is_empty() => write!(formatter, "{name}")?,
            (_, name) => write!(formatter, "{name} {path}")?,
        }
        if let Some(to) = &self.to {
            write!(formatter, " to {to}")?;
        }
        if self.count > 1 {
            write!(formatter, ", in {} calls", self.count)?;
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
        }
    }
}
