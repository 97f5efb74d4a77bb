//! Crash tests of a program: what can a power cut leave of its files?
//!
//! [`CrashTest`] describes and runs a test, and returns a [`Report`].

// | step | where |
// |---|---|
// | The user describes the test. | `settings`, `host_paths`, `known`, `budget` |
// | A guest runs the workload under several timings. | `record`, with the terms of `trace` |
// | Each call gets its place in the program. | `locate` |
// | The steps below are put together, for folders or for images. | `examine`, `inquest` |
// | A source names the states that a power cut could leave. | `states`, `model` |
// | A judge says whether one state is good. | `judge` |
// | The one hands its states to several of the other. | `search`, `shrink` |
// | Failures are explained and grouped. | `explain` |
// | Their fixes are tried. | `verdict` |
// | The user gets a report, or the files of a state. | `report`, `extract` |
//
// `steps` is the way to the guest's half, which is in `src/agent/crash_test`.

mod budget;
mod examine;
mod explain;
mod extract;
mod host_paths;
mod inquest;
mod judge;
mod known;
mod locate;
mod model;
mod record;
mod report;
mod search;
mod settings;
mod shrink;
pub(crate) mod states;
mod steps;
#[cfg(test)]
mod tests;
mod trace;
mod verdict;

pub use explain::{Condition, FileReport, Fix};
pub use record::Recording;
#[cfg(feature = "harness")]
pub(crate) use report::describe_state;
pub use report::{
    Coverage, FailureGroup, FailureKind, Phase, Report, RunCoverage, StateName, Unsynced,
};
pub(crate) use search::Shard;
pub use settings::CrashTest;
pub use trace::{
    Call, CallKind, Crashed, END_MARK, Event, FailingRequest, Frame, Printed, Timing as Schedule,
};

pub use crate::protocol::{MARKS_FILE, OUTPUT_FILE};
