//! A fault rule as the protocol spells it, and its translation to and from the disk's own.
//!
//! The two are separate types so that the disk can change without breaking clients.

use std::ops::Range;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::disk;

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct FaultRule {
    pub effect: Effect,
    pub on: Vec<Operation>,
    /// In bytes. `None` is the whole disk.
    pub range: Option<Range<u64>>,
    #[serde(default)]
    pub when: When,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Effect {
    Error,
    Flip,
    DelayNs(u64),
    Iops(u64),
    BytesPerSecond(u64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Operation {
    #[value(alias = "reads")]
    Read,
    #[value(alias = "writes")]
    Write,
    #[value(alias = "flushes")]
    Flush,
    #[value(alias = "discards")]
    Discard,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum When {
    #[default]
    Always,
    Nth(u64),
    Chance {
        probability: f64,
        seed: u64,
    },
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
