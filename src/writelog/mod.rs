//! Write logs, and the disk that a power cut could have left at any point of one.
//!
//! | file | job |
//! |---|---|
//! | `format` | the bytes of a log |
//! | `writer` | records a disk's writes, flushes and marks while a guest runs |
//! | `reader`, `log` | read the entries back, with what the disk had promised at each |
//! | `state` | names one outcome of a power cut |
//! | `replay` | works out the contents of the disk in a state |
//! | `live_disk` | puts those contents on a disk that is being served |
//!
//! What is durable is for `crate::durability` to say. Which states are worth a look is for
//! `crate::crash_test`.

mod format;
mod live_disk;
mod log;
mod reader;
mod replay;
mod state;
mod writer;

use std::io;
use std::path::PathBuf;

pub use format::{MAGIC, SECTOR_SIZE};
pub use live_disk::{LiveDisk, overwrite};
#[cfg(test)]
pub use log::Beginning;
pub use log::Log;
pub use reader::LogError;
pub use replay::{Replay, View};
pub use state::{Loss, State};
#[cfg(test)]
pub use writer::LogWriter;
pub use writer::{record, record_from};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("log {}: {source}", path.display())]
    Log { path: PathBuf, source: LogError },
    #[error(transparent)]
    Image(#[from] crate::image::Error),
    #[error("the log does not say how large the disk is; give --size or --image")]
    NoSize,
    #[error("the disk held data when this log began; give --image or --base with what it held")]
    NoImage,
    #[error(
        "--image is not what the disk held when this log began: its contents differ, \
         or it is a copy of a large --base that did not keep its modification time"
    )]
    WrongImage,
    #[error("the disk was blank when this log began, and --image is not; leave it out")]
    NeedlessImage,
    #[error(transparent)]
    Disk(#[from] crate::disk::Error),
    #[error("the disk has {size} bytes, but the log and the image need {needed}; give --size")]
    TooSmall { size: u64, needed: u64 },
    #[error("the log is incomplete: recording failed while the guest went on, so record it again")]
    EndedEarly,
    #[error("scratch space in {} (set TMPDIR to move it): {}", std::env::temp_dir().display(), .0)]
    Scratch(#[from] io::Error),
}

impl From<Error> for crate::error::Error {
    fn from(error: Error) -> Self {
        Self::caused_by(crate::error::ErrorKind::Io, error)
    }
}
