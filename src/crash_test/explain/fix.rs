//! A change to a program that would rule out a fault, and its words.

use std::fmt;
use std::path::Path;

use serde::Serialize;

use crate::crash_test::trace::{Call, Event, pattern};

/// One change to the program. A fix can take more than one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(tag = "kind", rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Fix {
    /// Call fsync on a file.
    SyncFile {
        /// The file, by the name that it has at that point.
        path: String,
        /// What must wait for the fsync.
        before: Event,
    },
    /// Call fsync on a folder.
    SyncFolder {
        /// The folder.
        path: String,
        /// The change of a name that has to be durable.
        after: Call,
        /// What must wait for the fsync.
        before: Event,
    },
    /// Write a file under another name, sync it and rename it, and not in place.
    Replace {
        /// The file.
        path: String,
    },
    /// Have the reader of a log ignore a last record that is incomplete or holds zeros.
    SkipTornEnd {
        /// The log.
        path: String,
    },
    /// Stop when a call fails, or when a write takes only a part of its bytes.
    HandleError {
        /// The call that failed.
        call: Call,
        /// What the program went on to do.
        then: Event,
    },
    /// Nothing was lost: killing the program at this point leaves the same files.
    NotAtomic {
        /// The last call that took effect.
        after: Call,
    },
}

impl Fix {
    /// The calls that it names.
    pub(crate) fn calls(&self) -> Vec<&Call> {
        match self {
            Self::SyncFile { before, .. } => Vec::from_iter(before.call()),
            Self::SyncFolder { after, before, .. } => {
                [after].into_iter().chain(before.call()).collect()
            }
            Self::HandleError { call, then } => [call].into_iter().chain(then.call()).collect(),
            Self::NotAtomic { after } => vec![after],
            Self::Replace { .. } | Self::SkipTornEnd { .. } => Vec::new(),
        }
    }

    /// Every path in it.
    pub(super) fn paths_mut(&mut self) -> Vec<&mut String> {
        let (path, call, event) = match self {
            Self::SyncFile { path, before } => (Some(path), None, Some(before)),
            Self::SyncFolder {
                path,
                after,
                before,
            } => (Some(path), Some(after), Some(before)),
            Self::Replace { path } | Self::SkipTornEnd { path } => (Some(path), None, None),
            Self::HandleError { call, then } => (None, Some(call), Some(then)),
            Self::NotAtomic { after } => (None, Some(after), None),
        };
        let other = match event {
            Some(Event::Call(other)) => Some(other),
            _ => None,
        };
        let calls = call.into_iter().chain(other);
        path.into_iter()
            .chain(calls.flat_map(Call::paths_mut))
            .collect()
    }

    /// Equal for fixes to what is probably one place in a program.
    pub(crate) fn signature(&self) -> String {
        match self {
            Self::SyncFile { path, before } => {
                // A temporary name differs from run to run.
                let moves_it = |call: &&Call| Path::new(path).starts_with(&call.path);
                let name = before.call().filter(moves_it);
                let name = name.map_or(path.as_str(), Call::new_path);
                format!("file {}", pattern(name))
            }
            Self::SyncFolder { after, .. } => format!("folder {}", pattern(after.new_path())),
            Self::Replace { path } => format!("replace {}", pattern(path)),
            Self::SkipTornEnd { path } => format!("end {}", pattern(path)),
            Self::HandleError { call, .. } => {
                format!("error {} {}", call.name, pattern(&call.path))
            }
            Self::NotAtomic { after } => format!("step {} {}", after.name, pattern(&after.path)),
        }
    }
}

impl fmt::Display for Fix {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&match self {
            Self::SyncFile { path, before } => format!("fsync {path} before `{before}`"),
            Self::SyncFolder {
                path,
                after,
                before,
            } => format!("fsync the folder {path} between `{after}` and `{before}`"),
            Self::Replace { path } => format!(
                "{path} is written in place, which no fsync makes atomic: \
                 write a new file, fsync it, and rename it to {path}"
            ),
            Self::SkipTornEnd { path } => format!(
                "no fsync makes an append atomic: whatever reads {path} must skip a last record \
                 that is incomplete or zeros"
            ),
            Self::HandleError { call, then } if call.is_short => format!(
                "write the rest, or stop, when {} of {} is short; the workload went on to `{then}`",
                call.name, call.path
            ),
            Self::HandleError { call, then } => format!(
                "stop when {} of {} fails; the workload went on to `{then}`",
                call.name, call.path
            ),
            Self::NotAtomic { after } => format!(
                "no fsync helps: the files are bad even if the workload is only killed after `{after}`"
            ),
        })
    }
}
