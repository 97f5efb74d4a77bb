//! A fault rule as the protocol spells it, and its translation to and from the disk's own.
//!
//! The two are separate types so that the disk can change without breaking clients.

use std::ops::Range;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::disk;

/// A rule that makes a disk misbehave: an effect, and the requests that it acts on.
///
/// ```
/// use radixblk::{FaultRule, Operation, Server};
///
/// let server = Server::builder().size(1 << 30).start()?;
/// // The third flush from now fails.
/// server.disk().add_fault(FaultRule::error().on([Operation::Flush]).nth(3))?;
/// # Ok::<(), radixblk::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
#[must_use = "a rule does nothing until it is added to a disk"]
pub struct FaultRule {
    /// What happens to the requests.
    pub effect: Effect,
    /// The kinds of request. In a new rule it is empty, for all that the effect applies to.
    pub on: Vec<Operation>,
    /// The bytes that a request must touch. `None` is the whole disk.
    pub range: Option<Range<u64>>,
    /// Which of the matching requests are hit.
    #[serde(default)]
    pub when: When,
}

/// What a [`FaultRule`] does to a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Effect {
    /// It fails with an I/O error.
    Error,
    /// One bit of what it reads is flipped.
    Flip,
    /// It completes this many nanoseconds late.
    DelayNs(u64),
    /// It waits, so that at most this many requests complete in a second.
    Iops(u64),
    /// It waits, so that at most this many bytes move in a second.
    BytesPerSecond(u64),
}

/// A kind of request, as a [`FaultRule`] tells them apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Operation {
    /// A read.
    Read,
    /// A write, or a request to write zeros.
    Write,
    /// A request to make the earlier writes durable.
    Flush,
    /// A discard or a secure erase.
    Discard,
}

/// Which of the requests that match a [`FaultRule`] it acts on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
#[non_exhaustive]
pub enum When {
    /// Every one.
    #[default]
    Always,
    /// Only this one, counting from 1.
    Nth(u64),
    /// Each one by chance.
    Chance {
        /// From 0 to 1.
        probability: f64,
        /// The same seed makes the same choices.
        seed: u64,
    },
}

/// A rule that is set on a disk.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ListedFault {
    /// The id that adding the rule returned.
    pub id: u32,
    /// The rule itself.
    pub rule: FaultRule,
    /// How many requests the rule has acted on.
    pub hits: u64,
}

impl From<FaultRule> for disk::Rule {
    fn from(rule: FaultRule) -> Self {
        let operation = |operation| match operation {
            Operation::Read => disk::Op::Read,
            Operation::Write => disk::Op::Write,
            Operation::Flush => disk::Op::Flush,
            Operation::Discard => disk::Op::Discard,
        };
        Self {
            ops: rule.on.into_iter().map(operation).collect(),
            range: rule.range,
            when: match rule.when {
                When::Always => disk::When::Always,
                When::Nth(n) => disk::When::Nth(n),
                When::Chance { probability, seed } => disk::When::Chance { probability, seed },
            },
            effect: match rule.effect {
                Effect::Error => disk::Effect::Error,
                Effect::Flip => disk::Effect::FlipBit,
                Effect::DelayNs(delay) => disk::Effect::Delay(Duration::from_nanos(delay)),
                Effect::Iops(limit) => disk::Effect::Iops(limit),
                Effect::BytesPerSecond(limit) => disk::Effect::Bandwidth(limit),
            },
        }
    }
}

impl From<disk::Rule> for FaultRule {
    fn from(rule: disk::Rule) -> Self {
        let operation = |operation| match operation {
            disk::Op::Read => Operation::Read,
            disk::Op::Write => Operation::Write,
            disk::Op::Flush => Operation::Flush,
            disk::Op::Discard => Operation::Discard,
        };
        Self {
            on: rule.ops.into_iter().map(operation).collect(),
            range: rule.range,
            when: match rule.when {
                disk::When::Always => When::Always,
                disk::When::Nth(n) => When::Nth(n),
                disk::When::Chance { probability, seed } => When::Chance { probability, seed },
            },
            effect: match rule.effect {
                disk::Effect::Error => Effect::Error,
                disk::Effect::FlipBit => Effect::Flip,
                disk::Effect::Delay(delay) => Effect::DelayNs(delay.as_nanos() as u64),
                disk::Effect::Iops(limit) => Effect::Iops(limit),
                disk::Effect::Bandwidth(limit) => Effect::BytesPerSecond(limit),
            },
        }
    }
}
