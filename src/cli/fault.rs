//! `radixblk fault`: add, list and clear the rules that make a disk misbehave.

use std::ops::Range;
use std::time::Duration;

use clap::{Args, Subcommand, ValueEnum, value_parser};

use super::error::Result;
use super::requests::DiskSocket;
use super::units::{format_size, parse_bandwidth, parse_duration, parse_probability, parse_range};
use super::{print_line, seed_or_random};
use crate::{Disk, Effect, FaultRule, ListedFault, Operation, When};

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
    on: Vec<OperationName>,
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

#[derive(Clone, Copy, ValueEnum)]
enum OperationName {
    #[value(alias = "reads")]
    Read,
    #[value(alias = "writes")]
    Write,
    #[value(alias = "flushes")]
    Flush,
    #[value(alias = "discards")]
    Discard,
}

impl Arguments {
    pub fn run(self) -> Result {
        let disk = self.disk.connect()?;
        let (rule, selection) = match self.action.unwrap_or(Action::List { json: false }) {
            Action::List { json } => return list(&disk, json),
            Action::Clear { id: Some(id) } => return Ok(disk.remove_fault(id)?),
            Action::Clear { id: None } => return Ok(disk.clear_faults()?),
            Action::Error(selection) => (FaultRule::error(), selection),
            Action::Flip(selection) => (FaultRule::flip(), selection),
            Action::Delay { time, selection } => (FaultRule::delay(time), selection),
            Action::Iops { limit, selection } => (FaultRule::iops(limit), selection),
            Action::Bandwidth { limit, selection } => (FaultRule::bandwidth(limit), selection),
        };
        print_line(disk.add_fault(selection.narrow(rule))?)
    }
}

impl Selection {
    fn narrow(self, rule: FaultRule) -> FaultRule {
        let mut rule = rule.on(self.on.into_iter().map(|name| match name {
            OperationName::Read => Operation::Read,
            OperationName::Write => Operation::Write,
            OperationName::Flush => Operation::Flush,
            OperationName::Discard => Operation::Discard,
        }));
        if let Some(range) = self.range {
            rule = rule.range(range);
        }
        match (self.nth, self.probability) {
            (Some(n), _) => rule.nth(n),
            (_, Some(probability)) => rule.probability(probability, seed_or_random(self.seed)),
            _ => rule,
        }
    }
}

fn list(disk: &Disk, json: bool) -> Result {
    let faults = disk.faults()?;
    if json {
        return print_line(serde_json::to_string(&faults)?);
    }
    if !faults.is_empty() {
        print_line("ID  HITS      RULE")?;
    }
    for ListedFault { id, rule, hits } in &faults {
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
