//! Cutting and restoring a disk's power.

use super::Disk;
use super::connection::unexpected;
use crate::control::protocol::{self, Reply, Request};
use crate::error::Result;

/// Which of the writes that the guest has not flushed survive a [power cut](Disk::power_cut).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Keep {
    /// They are all lost.
    None,
    /// They are all kept.
    All,
    /// Each is kept, lost or torn. A torn write keeps only some of its blocks.
    Random {
        /// The same seed makes the same choices for the same writes.
        seed: u64,
    },
}

/// What a [power cut](Disk::power_cut) did to the writes that the guest had not flushed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PowerCut {
    /// The writes that survived whole.
    pub kept: u64,
    /// The writes of which nothing is left.
    pub lost: u64,
    /// The writes of which a part survived.
    pub torn: u64,
}

impl Disk {
    /// Cuts the power. Every request of the guest then fails, until [`Self::power_on`] or the next
    /// connection of a front end.
    ///
    /// Only a disk with a [volatile cache](crate::ServerBuilder::volatile_cache) can lose writes.
    /// Any other keeps them all, whatever `keep` says.
    pub fn power_cut(&self, keep: Keep) -> Result<PowerCut> {
        let (keep, seed) = match keep {
            Keep::None => (protocol::Keep::None, 0),
            Keep::All => (protocol::Keep::All, 0),
            Keep::Random { seed } => (protocol::Keep::Random, seed),
        };
        match self.call(&Request::PowerCut { keep, seed })? {
            Reply::PowerCut { kept, lost, torn } => Ok(PowerCut { kept, lost, torn }),
            other => Err(unexpected(other)),
        }
    }

    /// Lets the disk serve requests again after a power cut.
    pub fn power_on(&self) -> Result {
        self.order(&Request::PowerOn {})
    }
}
