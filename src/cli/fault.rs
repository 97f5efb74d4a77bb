//! `radixblk fault`: add, list and clear the rules that make a disk misbehave.

use std::ops::Range;
use std::time::Duration;

use clap::{Args, Subcommand, value_parser};

use super::error::{Error, Result};
use super::requests::{DiskSocket, unexpected};
use super::units::{format_size, parse_bandwidth, parse_duration, parse_probability, parse_range};
use super::{print_line, seed_or_random};
use crate::control::protocol::{Effect, FaultRule, ListedFault, Operation, Reply, Request, When};

const EXAMPLES: &str = "\
Examples:
  radixblk fault disk.sock error --on read --range 1M+4K   a bad sector
  radixblk fault disk.sock error --on flush --nth 3        the third flush from now fails
  radixblk fault disk.sock delay 200ms --probability 1%    a slow tail
  radixblk fault disk.sock clear                           a healthy disk again";

/// Inject errors, flipped bits, delays and rate limits
///
/// Rules take effect at once, on this disk alone. Adding one prints its id.
#[derive(Args)]
#[command(after_help = EXAMPLES, subcommand_value_name = "ACTION", subcommand_help_heading = "Actions")]
pub struct Arguments {
    #[command(flatten)]
    disk: DiskSocket,
    #[command(subcommand)]
    action: Option<Action>,
}

#[derive(Subcommand)]
enum Action {
    /// Fail requests with an I/O error
    Error(Selection),
    /// Flip one bit in what a read returns; the disk keeps the right data
    Flip(Selection),
    /// Complete requests late
    Delay {
        /// How late, such as 10ms
        #[arg(value_parser = parse_duration)]
        time: Duration,
        #[command(flatten)]
        selection: Selection,
    },
    /// Limit the requests a second
    Iops {
        /// Requests a second
        #[arg(value_parser = value_parser!(u64).range(1..))]
        limit: u64,
        #[command(flatten)]
        selection: Selection,
    },
    /// Limit the bytes a second
    Bandwidth {
        /// Bytes a second, such as 10M
        #[arg(value_parser = parse_bandwidth)]
        limit: u64,
        #[command(flatten)]
        selection: Selection,
    },
    /// Show the rules and how often each has acted (the default)
    List {
        /// Print a JSON array
        #[arg(long)]
        json: bool,
    },
    /// Remove one rule, or all
    Clear {
        /// The id that adding the rule printed
        id: Option<u32>,
    },
}

/// Which requests a rule acts on.
#[derive(Args)]
struct Selection {
    /// Only these kinds of request [default: all that the action applies to]
    #[arg(long, value_name = "KINDS", value_delimiter = ',', ignore_case = true)]
    on: Vec<Operation>,
    /// Only requests that touch these bytes: START..END or START+LENGTH
    #[arg(long, value_parser = parse_range)]
    range: Option<Range<u64>>,
    /// Only the Nth such request from now, counting from 1
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..))]
    nth: Option<u64>,
    /// Each such request with this chance, such as 0.01 or 1%
    #[arg(long, value_name = "P", value_parser = parse_probability, conflicts_with = "nth")]
    probability: Option<f64>,
    /// Repeat the choices of an earlier --probability [default: a new seed, which `list` shows]
    #[arg(long, value_name = "N", requires = "probability")]
    seed: Option<u64>,
}

impl Arguments {
    pub fn run(self) -> Result {
        let (effect, selection) = match self.action.unwrap_or(Action::List { json: false }) {
            Action::List { json } => return list(&self.disk, json),
            Action::Clear { id } => return self.disk.order(&Request::ClearFaults { id }),
            Action::Error(selection) => (Effect::Error, selection),
            Action::Flip(selection) => (Effect::Flip, selection),
            Action::Delay { time, selection } => {
                let nanoseconds = time.as_nanos().try_into().unwrap_or(u64::MAX);
                (Effect::DelayNs(nanoseconds), selection)
            }
            Action::Iops { limit, selection } => (Effect::Iops(limit), selection),
            Action::Bandwidth { limit, selection } => (Effect::BytesPerSecond(limit), selection),
        };
        let rule = selection.into_rule(effect)?;
        match self.disk.call(&Request::AddFault { rule })? {
            Reply::FaultAdded { id } => print_line(id),
            other => unexpected(other),
        }
    }
}

impl Selection {
    fn into_rule(self, effect: Effect) -> Result<FaultRule> {
        use Operation::{Discard, Flush, Read, Write};
        let (possible, reason): (&[_], _) = match effect {
            Effect::Flip => (&[Read], "only a read has bits to flip"),
            Effect::BytesPerSecond(_) => (&[Read, Write], "only reads and writes move bytes"),
            _ if self.range.is_some() => (&[Read, Write, Discard], "a flush has no --range"),
            _ => (&[Read, Write, Flush, Discard], ""),
        };
        if !self.on.iter().all(|kind| possible.contains(kind)) {
            return Err(Error::Usage(format!("--on: {reason}")));
        }
        let is_chosen = |kind: &Operation| self.on.is_empty() || self.on.contains(kind);
        Ok(FaultRule {
            effect,
            on: possible.iter().copied().filter(is_chosen).collect(),
            range: self.range,
            when: match (self.nth, self.probability) {
                (Some(n), _) => When::Nth(n),
                (_, Some(probability)) => When::Chance {
                    probability,
                    seed: seed_or_random(self.seed),
                },
                _ => When::Always,
            },
        })
    }
}

fn list(disk: &DiskSocket, json: bool) -> Result {
    let faults = match disk.call(&Request::ListFaults {})? {
        Reply::Faults { faults } => faults,
        other => return unexpected(other),
    };
    if json {
        return print_line(serde_json::to_string(&faults)?);
    }
    if !faults.is_empty() {
        print_line("ID  HITS      RULE")?;
    }
    for ListedFault { id, rule, hits } in faults.iter() {
        print_line(format_args!("{id:<3} {hits:<9} {}", spell(rule)))?;
    }
    Ok(())
}

/// The arguments that add the same rule again.
fn spell(rule: &FaultRule) -> String {
    let effect = match rule.effect {
        Effect::Error => "error".into(),
        Effect::Flip => "flip".into(),
        Effect::DelayNs(delay) => format!("delay {:?}", Duration::from_nanos(delay)),
        Effect::Iops(limit) => format!("iops {limit}"),
        Effect::BytesPerSecond(limit) => format!("bandwidth {}", exact_size(limit)),
    };
    let kinds: Vec<_> = rule.on.iter().map(|kind| format!("{kind:?}")).collect();
    let range = rule.range.as_ref().map_or(String::new(), |range| {
        let (start, end) = (exact_size(range.start), exact_size(range.end));
        format!(" --range {start}..{end}")
    });
    let when = match rule.when {
        When::Always => String::new(),
        When::Nth(n) => format!(" --nth {n}"),
        When::Chance { probability, seed } => format!(" --probability {probability} --seed {seed}"),
    };
    let kinds = kinds.join(",").to_lowercase();
    format!("{effect} --on {kinds}{range}{when}")
}

/// A size as one word, with a unit only where that loses nothing.
fn exact_size(bytes: u64) -> String {
    let brief = format_size(bytes).replace(' ', "");
    match super::units::parse_size(&brief) {
        Ok(same) if same == bytes && bytes >= 1024 => brief,
        _ => bytes.to_string(),
    }
}
