//! Where crash states come from.
//!
//! `window` cuts a log into the parts in which nothing becomes durable. Two sources choose among the
//! states in those, and the third needs no log:
//!
//! | source | for | how |
//! |---|---|---|
//! | `drawn` | a cheap check of raw images | many states at random (`sample`) |
//! | `telling` | a costly mount of each state | few by rule (`by_rule`), the likeliest to fail first (`rank`) |
//! | `modelled` | the same, but for what POSIX allows | a few at each cut of the model |

mod by_rule;
mod drawn;
mod modelled;
mod rank;
mod sample;
mod telling;
mod window;

use std::collections::VecDeque;

pub use by_rule::MAX_SUBJECTS;
pub use drawn::plan;
pub use modelled::{Modelled, hash, states_at};
pub use telling::Telling;
pub use window::Changes;

use super::Shard;
use crate::error::{Error, Result};
use crate::writelog::{Log, State};

/// A state, and the position of its run in the recording.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Task {
    pub run: usize,
    pub state: State,
}

pub trait Source: Send {
    /// The next state to judge. If there is none, what it learns may bring more.
    fn next(&mut self) -> Option<Task>;

    /// `digest` is that of the state's files, if the judge has read them.
    fn learn(&mut self, _task: &Task, _digest: Option<u64>) {}

    /// How many more states it knows of.
    fn remaining(&self) -> usize;

    /// How many more there are likely to be.
    fn expected(&self) -> usize {
        self.remaining()
    }
}

/// States that were all chosen beforehand.
impl Source for VecDeque<Task> {
    fn next(&mut self) -> Option<Task> {
        self.pop_front()
    }

    fn remaining(&self) -> usize {
        self.len()
    }
}

/// What decides which states are judged, besides the log.
#[derive(Clone, Debug, Default)]
pub struct Selection {
    /// Begin at the first mark with this text. All before it counts as durable.
    pub after: Option<String>,
    /// The most states, over all shards. With `None`, each window decides.
    pub states: Option<usize>,
    pub seed: u64,
    pub ignore_flushes: bool,
    /// The unit that never tears, if it is to be larger than the disk's block.
    pub sector_size: Option<u64>,
    pub shard: Shard,
}

impl Selection {
    /// How many states this shard may judge.
    pub fn share_of_states(&self) -> usize {
        self.shard.share_of(self.states.unwrap_or(usize::MAX))
    }

    /// The entry of the mark that is to be begun at, if there is one.
    pub fn start_in(&self, log: &Log) -> Result<Option<usize>> {
        let Some(wanted) = &self.after else {
            return Ok(None);
        };
        if let Some(mark) = log.marks.iter().find(|mark| mark.text == *wanted) {
            return Ok(Some(mark.entry));
        }
        let texts = log.marks.iter().map(|mark| &mark.text);
        let first = Vec::from_iter(texts.filter(|text| !text.starts_with("radixblk: ")).take(5));
        let message = format!("--after: the log has no mark {wanted:?}; it begins with {first:?}");
        Err(Error::invalid_input(message))
    }
}
