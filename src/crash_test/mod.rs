//! Crash tests of a program: what can a power cut leave of its files?
//!
//! [`CrashTest`] describes and runs a test, and returns a [`Report`].

// | step | where |
// |---|---|
// | The user describes the test. | `settings`, `host_paths` |
// | A guest runs the workload under several timings. | `record`, with the terms of `trace` |
// | Each call is traced to its place in the source. | `locate` |
// | The steps below are put together, for folders or for images. | `examine` |
// | A source names the states that a power cut could leave. | `states` |
// | A judge says whether one state is good. | `judge` |
// | The one hands its states to several of the other. | `search`, `shrink` |
// | Failures are grouped and explained. | `explain`, `report` |
//
// `steps` is the way to the guest's half, which is in `src/agent/crash_test`.

mod examine;
mod explain;
mod host_paths;
mod judge;
mod locate;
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

pub use explain::{Condition, FileReport, Fix};
pub use locate::Frame;
pub use record::Recording;
#[cfg(feature = "harness")]
pub(crate) use report::describe_state;
pub use report::{
    Coverage, FailureGroup, FailureKind, Phase, Report, RunCoverage, StateName, Unsynced,
};
pub(crate) use search::Shard;
pub use settings::CrashTest;
pub use trace::{Call, CallKind, END_MARK, Event, FailingRequest, Timing as Schedule};

pub use crate::protocol::MARKS_FILE;
