//! Write logs, and the states that a power cut could have left of them.
//!
//! While a guest runs, `writer` records its writes, flushes and marks. Later, `crash-test`:
//!
//! 1. reads the entries back (`log`),
//! 2. cuts them into stretches between flushes (`window`) and chooses states there (`plan`),
//! 3. works out each state's contents (`replay`) and patches an image to match (`scratch`),
//! 4. runs the user's command on it (`check`), on several threads (`runner`),
//! 5. and reduces a failure to the writes that matter (`shrink`, `report`).

mod check;
mod extents;
mod format;
mod log;
mod plan;
mod replay;
mod report;
mod runner;
mod scratch;
mod shrink;
mod state;
#[cfg(test)]
mod tests;
mod window;
mod write_tracker;
mod writer;

use std::io;
use std::path::PathBuf;

pub use check::Check;
pub use log::{Log, LogError};
pub use plan::{Selection, Shard, plan};
pub use replay::Replay;
pub use report::{describe, summarize};
pub use runner::{FailedState, Runner};
pub use state::State;
pub use writer::LogWriter;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("log {}: {cause}", path.display())]
    Log { path: PathBuf, cause: LogError },
    #[error(transparent)]
    Image(#[from] crate::image::Error),
    #[error("the log does not say how large the disk is; give --size or --image")]
    NoSize,
    #[error("the disk held data when this log began; give --image with what it held")]
    NoImage,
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
