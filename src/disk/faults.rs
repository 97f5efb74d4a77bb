//! Rules that make requests fail, return wrong bits or wait.
//!
//! Waiting is decided when a request arrives ([`Faults::admit`]), and costs no thread: the request
//! stays on its ring until it is due. Failing and corrupting are decided when it is carried out.

use std::ops::Range;
use std::time::{Duration, Instant};

use rand_core::{RngCore, SeedableRng};
use rand_pcg::Pcg64;

use super::{Command, Data, Disk, Error, GuestBytes};
use crate::util::lock;

const MAX_RULES: usize = 1024;
const MAX_DELAY: Duration = Duration::from_secs(24 * 3600);
/// How much unused time a rate limit lets requests make up for, so late wake-ups cost no rate.
const CATCH_UP: Duration = Duration::from_millis(10);

/// A class of request. Write-zeroes is a write, and secure erase a discard.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    Read,
    Write,
    Flush,
    Discard,
}

/// Which of the matching requests a rule hits.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum When {
    Always,
    /// Only this one, counting from 1.
    Nth(u64),
    Chance {
        probability: f64,
        seed: u64,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    Error,
    /// One bit of what a read returns, within the rule's range. The disk keeps the right one.
    FlipBit,
    Delay(Duration),
    /// Requests a second.
    Iops(u64),
    /// Bytes a second.
    Bandwidth(u64),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Rule {
    pub ops: Vec<Op>,
    /// In bytes. A flush has no range, so it matches only a rule with none.
    pub range: Option<Range<u64>>,
    pub when: When,
    pub effect: Effect,
}

#[derive(Clone, Debug, PartialEq)]
pub struct ListedRule {
    pub id: u32,
    pub rule: Rule,
    pub hits: u64,
}

struct ActiveRule {
    listed: ListedRule,
    matches: u64,
    random: Pcg64,
    /// For a rate limit: when the requests admitted so far have had their time.
    busy_until: Instant,
}

impl Effect {
    fn waits(self) -> bool {
        !matches!(self, Self::Error | Self::FlipBit)
    }
}

impl Rule {
    /// Says what keeps the rule from ever making sense on a disk of `size` bytes.
    fn flaw(&self, size: u64) -> Option<&'static str> {
        let range = self.range.as_ref();
        Some(match (self.effect, self.when) {
            _ if self.ops.is_empty() => "it names no type of request",
            _ if range.is_some_and(Range::is_empty) => "its range is empty",
            _ if range.is_some_and(|range| range.start >= size) => {
                "its range is past the disk's end"
            }
            _ if range.is_some() && self.ops == [Op::Flush] => "a flush has no range",
            (Effect::FlipBit, _) if !self.ops.contains(&Op::Read) => "only reads flip bits",
            (Effect::Iops(0) | Effect::Bandwidth(0), _) => "a rate must be above zero",
            (Effect::Delay(delay), _) if delay > MAX_DELAY => "a delay is at most a day",
            (_, When::Nth(0)) => "requests are counted from 1",
            (_, When::Chance { probability, .. }) if !(0.0..=1.0).contains(&probability) => {
                "a probability lies between 0 and 1"
            }
            _ => return None,
        })
    }

    /// The part of `range` that the rule covers.
    fn overlap(&self, range: Range<u64>) -> Range<u64> {
        match &self.range {
            Some(own) => range.start.max(own.start)..range.end.min(own.end),
            None => range,
        }
    }

    fn matches(&self, command: Command) -> bool {
        let mut overlaps = command.ranges().map(|range| self.overlap(range));
        command.op().is_some_and(|op| self.ops.contains(&op))
            && (self.range.is_none() || overlaps.any(|overlap| !overlap.is_empty()))
    }
}

impl ActiveRule {
    fn hits(&mut self, command: Command) -> bool {
        if !self.listed.rule.matches(command) {
            return false;
        }
        self.matches += 1;
        let hit = match self.listed.rule.when {
            When::Always => true,
            When::Nth(nth) => self.matches == nth,
            When::Chance { probability, .. } => {
                f64::from(self.random.next_u32()) < probability * 2f64.powi(32)
            }
        };
        self.listed.hits += u64::from(hit);
        hit
    }

    /// Queues `amount` behind the earlier requests at `rate` a second, and returns when it is done.
    fn reserve(&mut self, amount: u64, rate: u64, now: Instant) -> Instant {
        let takes = Duration::from_secs_f64(amount as f64 / rate as f64).min(MAX_DELAY);
        self.busy_until = self.busy_until.max(now - CATCH_UP) + takes;
        self.busy_until
    }
}

#[derive(Default)]
pub struct Faults {
    rules: Vec<ActiveRule>,
    last_id: u32,
    clearings: u64,
}

impl Faults {
    pub fn is_empty(&self) -> bool {
        self.rules.is_empty()
    }

    /// Zero if no rule makes requests wait, and else a number that changes when one is cleared.
    pub fn pacing(&self) -> u64 {
        let waits = self
            .rules
            .iter()
            .any(|active| active.listed.rule.effect.waits());
        if waits { self.clearings + 1 } else { 0 }
    }

    /// The rules with a `chosen` effect that hit `command`. Each of them counts the request.
    fn hit_by(
        &mut self,
        command: Command,
        chosen: fn(Effect) -> bool,
    ) -> impl Iterator<Item = &mut ActiveRule> {
        self.rules.iter_mut().filter_map(move |active| {
            (chosen(active.listed.rule.effect) && active.hits(command)).then_some(active)
        })
    }

    pub fn fails(&mut self, command: Command) -> bool {
        self.hit_by(command, |effect| effect == Effect::Error)
            .count()
            > 0
    }

    /// Flips bits in what has just been read into the guest.
    pub fn corrupt(&mut self, data: Data, memory: &impl GuestBytes) {
        for active in self.hit_by(Command::Read(data), |effect| effect == Effect::FlipBit) {
            let part = active.listed.rule.overlap(data.range());
            let Some(bit) = active
                .random
                .next_u64()
                .checked_rem((part.end - part.start) * 8)
            else {
                continue;
            };
            let mut skip = part.start - data.offset + bit / 8;
            for segment in data.segments {
                if skip < segment.len as u64 {
                    let byte = memory.span(segment.address + skip, 1);
                    byte.write(0, byte.read::<u8>(0) ^ 1 << (bit % 8));
                    break;
                }
                skip -= segment.len as u64;
            }
        }
    }

    /// When `command`, which arrives `now`, is due. Rate limits come first, and delays add to them.
    pub fn admit(&mut self, command: Command, now: Instant) -> Instant {
        let bytes = match command {
            Command::Read(data) | Command::Write(data) => data.len,
            _ => 0,
        };
        let (mut due, mut delay) = (now, Duration::ZERO);
        for active in self.hit_by(command, Effect::waits) {
            match active.listed.rule.effect {
                Effect::Iops(rate) => due = due.max(active.reserve(1, rate, now)),
                Effect::Bandwidth(rate) => due = due.max(active.reserve(bytes, rate, now)),
                Effect::Delay(more) => delay += more,
                Effect::Error | Effect::FlipBit => {}
            }
        }
        due + delay
    }

    fn add(&mut self, rule: Rule) -> Result<u32, Error> {
        if self.rules.len() == MAX_RULES {
            return Err(Error::BadRule("there are 1024 rules already"));
        }
        self.last_id = self.last_id.wrapping_add(1);
        let seed = match rule.when {
            When::Chance { seed, .. } => seed,
            When::Always | When::Nth(_) => 0,
        };
        let (id, hits) = (self.last_id, 0);
        self.rules.push(ActiveRule {
            listed: ListedRule { id, rule, hits },
            matches: 0,
            random: Pcg64::seed_from_u64(seed),
            busy_until: Instant::now(),
        });
        Ok(id)
    }

    fn clear(&mut self, id: Option<u32>) -> Result<(), Error> {
        let chosen = |active: &mut ActiveRule| id.is_none_or(|id| id == active.listed.id);
        let cleared: Vec<ActiveRule> = self.rules.extract_if(.., chosen).collect();
        if cleared
            .iter()
            .any(|active| active.listed.rule.effect.waits())
        {
            // The waiting requests are admitted anew, so they must not be charged twice.
            self.clearings += 1;
            for active in &mut self.rules {
                active.busy_until = Instant::now();
            }
        }
        id.filter(|_| cleared.is_empty())
            .map_or(Ok(()), |id| Err(Error::NoRule(id)))
    }
}

impl Disk {
    /// Returns the new rule's id.
    pub fn add_fault(&self, rule: Rule) -> Result<u32, Error> {
        match rule.flaw(self.size()) {
            Some(flaw) => Err(Error::BadRule(flaw)),
            None => self.with_hooks(|hooks| hooks.faults.add(rule)),
        }
    }

    pub fn faults(&self) -> Vec<ListedRule> {
        let rules = &lock(&self.hooks).faults.rules;
        rules.iter().map(|active| active.listed.clone()).collect()
    }

    /// Clears one rule, or all.
    pub fn clear_faults(&self, id: Option<u32>) -> Result<(), Error> {
        self.with_hooks(|hooks| hooks.faults.clear(id))
    }
}
