//! Where a state is checked.
//!
//! | judge | what the check gets |
//! |---|---|
//! | `folder` | the files, as a guest's kernel has recovered them (`mounter`) |
//! | `image` | a raw image on the host (`scratch`) |
//!
//! `atomic_save` is the check of a folder when the user gives none. `preflight` tries a check
//! where no crash is involved.

pub mod atomic_save;
pub mod folder;
pub mod image;
pub mod mounter;
pub mod preflight;
pub mod scratch;

use std::sync::Arc;

use super::FailureKind;
use super::states::Task;
use crate::error::Result;
use crate::protocol::steps::{Findings, ServerTrouble};

/// One job of a search. An error is no verdict on the state, and ends the search.
pub trait Judge: Send {
    fn judge(&mut self, task: &Task) -> Result<Outcome>;
}

#[derive(Clone)]
pub struct Outcome {
    /// If the judge has read the files: their digest, and one of all else that the check was told.
    pub identity: Option<(u64, u64)>,
    pub failure: Failure,
}

/// `None` is a pass.
pub type Failure = Option<Arc<Verdict>>;

/// Why a state failed.
pub struct Verdict {
    pub kind: FailureKind,
    pub output: String,
}

impl Outcome {
    pub fn digest(&self) -> Option<u64> {
        self.identity.map(|(digest, _)| digest)
    }
}

impl From<Failure> for Outcome {
    fn from(failure: Failure) -> Self {
        let identity = None;
        Self { identity, failure }
    }
}

impl Verdict {
    fn of(kind: FailureKind, output: String) -> Failure {
        Some(Arc::new(Self { kind, output }))
    }

    /// The verdict on a check in a guest, and on its server.
    fn of_findings(findings: Findings) -> Failure {
        match findings.server {
            Some(ServerTrouble::Ended { status }) => {
                Self::of(FailureKind::ServerEnded { status }, findings.output)
            }
            Some(_) => Self::of(FailureKind::ServerNotReady, findings.output),
            None => Self::of_check(findings.status, findings.output),
        }
    }

    /// The verdict on a check that ended with `status`, or else timed out.
    fn of_check(status: Option<i32>, output: String) -> Failure {
        match status {
            Some(0) => None,
            Some(status) => Self::of(FailureKind::Check { status }, output),
            None => Self::of(FailureKind::CheckTimedOut, output),
        }
    }
}
