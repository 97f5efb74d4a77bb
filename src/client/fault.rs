//! Building fault rules, and setting them on a disk.

use std::ops::Range;
use std::time::Duration;

use super::Disk;
use super::connection::unexpected;
use crate::control::protocol::{Effect, FaultRule, ListedFault, Operation, Reply, Request, When};
use crate::error::{Error, Result};

impl FaultRule {
    /// Fails requests with an I/O error.
    pub fn error() -> Self {
        Self::new(Effect::Error)
    }

    /// Flips one bit in what a read returns. The disk keeps the right data.
    pub fn flip() -> Self {
        Self::new(Effect::Flip)
    }

    /// Completes requests late, by a day at most.
    pub fn delay(time: Duration) -> Self {
        let nanoseconds = time.as_nanos().try_into().unwrap_or(u64::MAX);
        Self::new(Effect::DelayNs(nanoseconds))
    }

    /// Limits the requests a second.
    pub fn iops(limit: u64) -> Self {
        Self::new(Effect::Iops(limit))
    }

    /// Limits the bytes a second.
    pub fn bandwidth(limit: u64) -> Self {
        Self::new(Effect::BytesPerSecond(limit))
    }

    fn new(effect: Effect) -> Self {
        Self {
            effect,
            on: Vec::new(),
            range: None,
            when: When::Always,
        }
    }

    /// Acts only on these kinds of request.
    pub fn on(mut self, operations: impl IntoIterator<Item = Operation>) -> Self {
        self.on = operations.into_iter().collect();
        self
    }

    /// Acts only on requests that touch these bytes of the disk.
    pub fn range(mut self, bytes: Range<u64>) -> Self {
        self.range = Some(bytes);
        self
    }

    /// Acts only on the `n`th such request from now, counting from 1.
    pub fn nth(mut self, n: u64) -> Self {
        self.when = When::Nth(n);
        self
    }

    /// Acts on each such request with a `probability` from 0 to 1. The same seed makes the same
    /// choices.
    pub fn probability(mut self, probability: f64, seed: u64) -> Self {
        self.when = When::Chance { probability, seed };
        self
    }

    /// Names the kinds of request outright, as the protocol asks, and refuses those that the effect
    /// could never apply to.
    fn resolved(self) -> Result<Self> {
        use Operation::{Discard, Flush, Read, Write};
        let (possible, reason): (&[_], _) = match self.effect {
            Effect::Flip => (&[Read], "only a read has bits to flip"),
            Effect::BytesPerSecond(_) => (&[Read, Write], "only reads and writes move bytes"),
            _ if self.range.is_some() => (&[Read, Write, Discard], "a flush has no --range"),
            _ => (&[Read, Write, Flush, Discard], ""),
        };
        if !self.on.iter().all(|kind| possible.contains(kind)) {
            return Err(Error::invalid_input(format!("--on: {reason}")));
        }
        // JSON has no way to write "not a number".
        if matches!(self.when, When::Chance { probability, .. } if !probability.is_finite()) {
            return Err(Error::invalid_input("a probability lies between 0 and 1"));
        }
        let is_chosen = |kind: &Operation| self.on.is_empty() || self.on.contains(kind);
        let on = possible.iter().copied().filter(is_chosen).collect();
        Ok(Self { on, ..self })
    }
}

impl Disk {
    /// Sets a rule on this disk alone, at once, and returns its id.
    pub fn add_fault(&self, rule: FaultRule) -> Result<u32> {
        let rule = rule.resolved()?;
        match self.call(&Request::AddFault { rule })? {
            Reply::FaultAdded { id } => Ok(id),
            other => Err(unexpected(other)),
        }
    }

    /// The rules that are set, oldest first, with how often each has acted.
    pub fn faults(&self) -> Result<Vec<ListedFault>> {
        match self.call(&Request::ListFaults {})? {
            Reply::Faults { faults } => Ok(faults),
            other => Err(unexpected(other)),
        }
    }

    /// Removes the rule that [`Self::add_fault`] gave this id.
    pub fn remove_fault(&self, id: u32) -> Result {
        self.order(&Request::ClearFaults { id: Some(id) })
    }

    /// Removes all rules.
    pub fn clear_faults(&self) -> Result {
        self.order(&Request::ClearFaults { id: None })
    }
}
