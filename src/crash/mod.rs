//! Write logs, and the states that a power cut could have left of them.
//!
//! While a guest runs, `writer` records its writes, flushes and marks. Later, `crash-test`:
//!
//! 1. reads the entries back (`reader`, `log`),
//! 2. cuts them into stretches in which nothing becomes durable (`window`),
//! 3. chooses states there, at random (`plan`, `sample`) or by rule (`stretch`),
//! 4. works out each state's contents (`replay`), and puts them in an image file (`scratch`) or on
//!    a disk that is being served (`live_disk`),
//! 5. runs the user's command on it (`check`), on several threads (`runner`),
//! 6. and reduces a failure to the writes that matter (`shrink`, `report`).
//!
//! What is durable, and how the rest can tear, is for `crate::durability` to say.

mod check;
mod format;
mod live_disk;
mod log;
mod plan;
pub mod program;
mod reader;
mod replay;
mod report;
mod runner;
mod sample;
mod scratch;
mod shrink;
mod state;
mod stretch;
#[cfg(test)]
mod tests;
mod window;
mod write_tracker;
mod writer;

use std::io;
use std::path::PathBuf;

pub use check::Check;
pub use live_disk::LiveDisk;
pub use log::Log;
pub use plan::{Selection, Shard, plan};
pub use reader::LogError;
pub use replay::Replay;
pub use report::{describe, summarize};
pub use runner::{FailedState, Runner};
pub use state::State;
pub use writer::{record, record_from};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("log {}: {cause}", path.display())]
    Log { path: PathBuf, cause: LogError },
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
    #[error("the log is incomplete: recording failed while the guest went on, so record it again")]
    EndedEarly,
    #[error(transparent)]
    Disk(#[from] crate::disk::Error),
    #[error("the disk has {size} bytes, but the log and the image need {needed}; give --size")]
    TooSmall { size: u64, needed: u64 },
    #[error("the log has no mark {wanted:?}; its first marks are {first:?}")]
    NoMark { wanted: String, first: Vec<String> },
    #[error("there is nothing to test: the log has no writes, or none after the mark")]
    NoWrites,
    #[error("the state {0} does not belong to this log")]
    ForeignState(State),
    #[error("cannot start the check: {0}")]
    Spawn(io::Error),
    #[error("scratch space in {} (set TMPDIR to move it): {cause}", std::env::temp_dir().display(), cause = .0)]
    Scratch(#[from] io::Error),
    #[error("interrupted")]
    Interrupted,
}
