//! Rules that make requests fail, return wrong bits or wait.
//!
//! Waiting is decided when a request arrives ([`Rules::admit`]), and costs no thread: the request
//! stays on its ring until it is due. Failing and corrupting are decided when it is carried out.

use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard};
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

/// A rule that has been added. All queues share it.
struct ActiveRule {
    id: u32,
    rule: Rule,
    /// Only a request that matches the rule takes this lock.
    progress: Mutex<Progress>,
}

struct Progress {
    matches: u64,
    hits: u64,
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

    #[inline]
    fn matches(&self, command: Command) -> bool {
        let mut overlaps = command.ranges().map(|range| self.overlap(range));
        command.op().is_some_and(|op| self.ops.contains(&op))
            && (self.range.is_none() || overlaps.any(|overlap| !overlap.is_empty()))
    }
}

impl Progress {
    /// Counts a request that matches, and says whether it is hit.
    fn count(&mut self, when: When) -> bool {
        self.matches += 1;
        let hit = match when {
            When::Always => true,
            When::Nth(nth) => self.matches == nth,
            When::Chance { probability, .. } => {
                f64::from(self.random.next_u32()) < probability * 2f64.powi(32)
            }
        };
        self.hits += u64::from(hit);
        hit
    }

    /// Queues `amount` behind the earlier requests at `rate` a second, and returns when it is done.
    fn reserve(&mut self, amount: u64, rate: u64, now: Instant) -> Instant {
        let takes = Duration::from_secs_f64(amount as f64 / rate as f64).min(MAX_DELAY);
        self.busy_until = self.busy_until.max(now - CATCH_UP) + takes;
        self.busy_until
    }
}

/// A disk's rules at one moment. Each port has a copy.
#[derive(Clone, Default)]
pub struct Rules(Vec<Arc<ActiveRule>>);

impl PartialEq for Rules {
    fn eq(&self, other: &Self) -> bool {
        let ids = self.0.iter().map(|active| active.id);
        ids.eq(other.0.iter().map(|active| active.id))
    }
}

impl Rules {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether a rule that fails or corrupts requests matches `command`. This counts nothing.
    #[inline]
    pub fn may_spoil(&self, command: Command) -> bool {
        self.matching(command, |effect| !effect.waits())
            .next()
            .is_some()
    }

    /// Whether a rule that makes requests wait matches `command`. This counts nothing.
    #[inline]
    pub fn may_delay(&self, command: Command) -> bool {
        self.matching(command, Effect::waits).next().is_some()
    }

    #[inline]
    fn matching(
        &self,
        command: Command,
        chosen: impl Fn(Effect) -> bool,
    ) -> impl Iterator<Item = &Arc<ActiveRule>> {
        self.0
            .iter()
            .filter(move |active| chosen(active.rule.effect) && active.rule.matches(command))
    }

    /// The rules with a `chosen` effect that hit `command`. Each that matches counts the request.
    fn hit_by(
        &self,
        command: Command,
        chosen: impl Fn(Effect) -> bool,
    ) -> impl Iterator<Item = (&Rule, MutexGuard<'_, Progress>)> {
        self.matching(command, chosen).filter_map(|active| {
            let mut progress = lock(&active.progress);
            progress
                .count(active.rule.when)
                .then_some((&active.rule, progress))
        })
    }

    pub fn fail(&self, command: Command) -> bool {
        let hits = self.hit_by(command, |effect| effect == Effect::Error);
        hits.count() > 0
    }

    /// Flips bits in what has just been read into the guest.
    pub fn corrupt(&self, data: Data, memory: &impl GuestBytes) {
        let flips = |effect| effect == Effect::FlipBit;
        for (rule, mut progress) in self.hit_by(Command::Read(data), flips) {
            let part = rule.overlap(data.range());
            let Some(bit) = progress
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
    pub fn admit(&self, command: Command, now: Instant) -> Instant {
        let bytes = match command {
            Command::Read(data) | Command::Write(data) => data.len,
            _ => 0,
        };
        let (mut due, mut delay) = (now, Duration::ZERO);
        for (rule, mut progress) in self.hit_by(command, Effect::waits) {
            match rule.effect {
                Effect::Iops(rate) => due = due.max(progress.reserve(1, rate, now)),
                Effect::Bandwidth(rate) => due = due.max(progress.reserve(bytes, rate, now)),
                Effect::Delay(more) => delay += more,
                Effect::Error | Effect::FlipBit => {}
            }
        }
        due + delay
    }
}

#[derive(Default)]
pub struct Faults {
    rules: Rules,
    last_id: u32,
    clearings: u64,
}

impl Faults {
    pub fn rules(&self) -> &Rules {
        &self.rules
    }

    /// Zero if no rule makes requests wait, and else a number that changes when one is cleared.
    pub fn pacing(&self) -> u64 {
        let waits = self.rules.0.iter().any(|active| active.rule.effect.waits());
        if waits { self.clearings + 1 } else { 0 }
    }

    fn add(&mut self, rule: Rule) -> Result<u32, Error> {
        if self.rules.0.len() == MAX_RULES {
            return Err(Error::BadRule("there are 1024 rules already"));
        }
        self.last_id = self.last_id.wrapping_add(1);
        let seed = match rule.when {
            When::Chance { seed, .. } => seed,
            When::Always | When::Nth(_) => 0,
        };
        let progress = Mutex::new(Progress {
            matches: 0,
            hits: 0,
            random: Pcg64::seed_from_u64(seed),
            busy_until: Instant::now(),
        });
        let id = self.last_id;
        self.rules
            .0
            .push(Arc::new(ActiveRule { id, rule, progress }));
        Ok(id)
    }

    fn clear(&mut self, id: Option<u32>) -> Result<(), Error> {
        let chosen = |active: &mut Arc<ActiveRule>| id.is_none_or(|id| id == active.id);
        let cleared: Vec<_> = self.rules.0.extract_if(.., chosen).collect();
        if cleared.iter().any(|active| active.rule.effect.waits()) {
            // The waiting requests are admitted anew, so they must not be charged twice.
            self.clearings += 1;
            for active in &self.rules.0 {
                lock(&active.progress).busy_until = Instant::now();
            }
        }
        match id {
            Some(id) if cleared.is_empty() => Err(Error::NoRule(id)),
            _ => Ok(()),
        }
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
        let list = |active: &Arc<ActiveRule>| ListedRule {
            id: active.id,
            rule: active.rule.clone(),
            hits: lock(&active.progress).hits,
        };
        lock(&self.hooks).faults.rules.0.iter().map(list).collect()
    }

    /// Clears one rule, or all.
    pub fn clear_faults(&self, id: Option<u32>) -> Result<(), Error> {
        self.with_hooks(|hooks| hooks.faults.clear(id))
    }
}
