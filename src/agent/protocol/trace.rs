//! What a workload does, and how the kernel is made to behave meanwhile.
//!
//! The agent observes these, the host stores them in recordings, and the library shows them.

use std::ops::Range;

use super::stack::Frame;
use super::wire::{Wire, wire_enums, wire_structs};

/// In a call, this stands for the path of a file that was made with `O_TMPFILE`.
pub const UNNAMED: &str = "(unnamed)";
/// The mark that follows a workload's successful end.
pub const END_MARK: &str = "end";

wire_structs! {
    /// A system call that changed the folder under test or made part of it durable.
    #[derive(Default, Eq)]
    #[cfg_attr(not(in_guest), derive(serde::Serialize, serde::Deserialize), serde(default))]
    #[non_exhaustive]
    pub struct Call {
        /// The system call, such as `pwrite` or `fdatasync`; or `store` for a change to a mapped
        /// file.
        pub name: String,
        /// What kind of call that is.
        pub operation: CallKind,
        /// The file, relative to the folder. Backslashes, control characters and bytes that are
        /// not UTF-8 are written as escapes.
        pub path: String,
        /// The new name that a rename or a link gives.
        #[cfg_attr(not(in_guest), serde(skip_serializing_if = "Option::is_none"))]
        pub to: Option<String>,
        /// Where a write, or the range of an `msync`, begins.
        pub offset: u64,
        /// The length of a write or of that range, or the size that a truncation leaves.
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
        /// Whether a write took only a part of its bytes, for lack of space.
        #[cfg_attr(not(in_guest), serde(skip_serializing_if = "std::ops::Not::not"))]
        pub is_short: bool,
        /// The name of the process that made it. An old recording lacks this and the next two.
        pub process: String,
        /// That process's id in the guest.
        pub pid: u64,
        /// Where the workload's own code made it, the innermost function first. Only the calls that
        /// a fix can name have any.
        #[cfg_attr(not(in_guest), serde(skip_serializing_if = "Vec::is_empty"))]
        pub frames: Vec<Frame>,
    }
}

wire_enums! {
    /// The kinds of [`Call`].
    #[derive(Copy, Default, Eq, Hash)]
    #[cfg_attr(not(in_guest), derive(serde::Serialize, serde::Deserialize))]
    #[cfg_attr(not(in_guest), serde(rename_all = "kebab-case"))]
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

    /// How the kernel and the disk behaved while the workload ran: the *timing* of a run.
    #[derive(Eq)]
    #[cfg_attr(not(in_guest), derive(serde::Serialize, serde::Deserialize))]
    #[cfg_attr(not(in_guest), serde(tag = "kind", rename_all = "kebab-case"))]
    #[non_exhaustive]
    pub enum Timing {
        /// Nothing reaches the disk unless the workload asks.
        Undisturbed,
        /// The journal commits after each call, and no data arrives that is not synced.
        EarlyNames,
        /// Data is written after each call, and the journal does not commit.
        EarlyData,
        /// Data is written and the journal commits after each call.
        InOrder,
        /// Data is sent after each call, and the journal's commit overtakes it.
        SlowDisk,
        /// Like [`Self::InOrder`], but the data of some files does not arrive.
        LateFiles {
            /// The files, by their names in the undisturbed run.
            paths: Vec<String>,
            /// Twice the [`Call::file`] of each for its appends, plus one for its overwrites.
            streams: Vec<u64>,
        },
        /// One request to the disk fails, or the disk is full from one call on.
        Failing {
            /// The kind of request.
            request: FailingRequest,
            /// Which of them, counted from 1.
            number: u64,
        },
        /// The log was not made by a crash test.
        AsLogged,
        /// The states of this run come from the model of what POSIX promises, and not from the disk.
        Model,
    }

    /// The kind of disk request that a crash test can make fail.
    #[derive(Copy, Eq)]
    #[cfg_attr(not(in_guest), derive(serde::Serialize, serde::Deserialize))]
    #[cfg_attr(not(in_guest), serde(rename_all = "kebab-case"))]
    #[non_exhaustive]
    pub enum FailingRequest {
        /// A write of data or metadata.
        Write,
        /// A flush of the disk's cache.
        Flush,
        /// A call that needs space, and every such call after it.
        Space,
    }
}

/// The name of a [`Call`] that stands for stores to a mapped file.
pub const STORE: &str = "store";

/// The folder that holds `path`, which is `.` at the top.
pub fn folder_of(path: &str) -> &str {
    path.rsplit_once('/').map_or(".", |(folder, _)| folder)
}

impl Call {
    /// The name that the call leaves the file with.
    pub(crate) fn new_path(&self) -> &str {
        self.to.as_deref().unwrap_or(&self.path)
    }

    pub(crate) fn changes_a_name(&self) -> bool {
        use CallKind::{Create, Link, Remove, Rename};
        matches!(self.operation, Create | Rename | Link | Remove) && self.new_path() != UNNAMED
    }

    pub(crate) fn range(&self) -> Range<u64> {
        self.offset..self.offset.saturating_add(self.bytes)
    }

    /// Which pages the call dirties. The writes that extend a file and those that overwrite it
    /// are two *streams*, which the kernel may write back in either order.
    pub(crate) fn stream(&self) -> Option<u64> {
        let appends = self.file.wrapping_mul(2);
        match self.operation {
            CallKind::Write if !self.is_synced => Some(appends + u64::from(self.overwrites)),
            CallKind::Map => Some(appends + 1),
            _ => None,
        }
    }
}

impl Timing {
    /// Whether the data of `call` is sent to the disk, and waited for, before the next call.
    pub(crate) fn writes_back(&self, call: &Call) -> bool {
        match self {
            Self::EarlyData | Self::InOrder => true,
            Self::LateFiles { streams, .. } => call.stream().is_none_or(|s| !streams.contains(&s)),
            _ => false,
        }
    }
}
