//! A crash state: when the power failed, and what was lost.
//!
//! Its text form, such as `57,41,43:0-1024`, is what `--only` takes: the number of entries that
//! were issued, then each lost entry, with the range of its bytes that survived if it was torn.

use std::fmt;
use std::ops::Range;
use std::str::FromStr;

use super::log::Log;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct State {
    /// The entries before this one were issued, and all but `losses` reached the disk.
    pub(super) cut: usize,
    /// In the log's order.
    pub(super) losses: Vec<Loss>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Loss {
    pub entry: usize,
    /// The bytes that did reach the disk, counted from the start of the change.
    pub kept: Range<u64>,
}

impl Loss {
    pub fn whole(entry: usize) -> Self {
        Self { entry, kept: 0..0 }
    }

    pub fn is_torn(&self) -> bool {
        !self.kept.is_empty()
    }
}

impl State {
    /// Gives states that no check could tell apart one form, so that they compare equal.
    ///
    /// A lost write at the very end might as well never have been issued. And the cut moves past
    /// marks for as long as the disk could stay the same, because more marks promise more.
    pub(super) fn new(log: &Log, mut cut: usize, mut losses: Vec<Loss>) -> Self {
        while losses
            .pop_if(|loss| loss.entry + 1 == cut && !loss.is_torn())
            .is_some()
        {
            cut -= 1;
        }
        // Whatever follows a FUA write may have waited for it, so a cut that tears it stays put.
        let is_fua = |loss: &Loss| log.change(loss.entry).is_some_and(|change| change.fua);
        let pinned = losses
            .last()
            .is_some_and(|loss| loss.entry + 1 == cut && is_fua(loss));
        while !pinned
            && log.change(cut).is_none()
            && log
                .entries
                .get(cut)
                .is_some_and(|entry| !entry.flush || losses.is_empty())
        {
            cut += 1;
        }
        Self { cut, losses }
    }

    pub(super) fn loss_of(&self, entry: usize) -> Option<&Loss> {
        let index = self.losses.binary_search_by_key(&entry, |loss| loss.entry);
        Some(&self.losses[index.ok()?])
    }

    /// Whether the power failed before the first change.
    pub fn is_untouched(&self, log: &Log) -> bool {
        log.changes(0..self.cut).next().is_none()
    }

    /// Whether a state that the user typed makes sense for this log.
    pub fn fits(&self, log: &Log) -> bool {
        let fits = |loss: &Loss| {
            let change = log.change(loss.entry);
            loss.entry < self.cut && change.is_some_and(|change| loss.kept.end <= change.len())
        };
        self.cut <= log.entries.len() && self.losses.iter().all(fits)
    }
}

impl fmt::Display for State {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}", self.cut)?;
        for loss in &self.losses {
            write!(formatter, ",{}", loss.entry)?;
            if loss.is_torn() {
                write!(formatter, ":{}-{}", loss.kept.start, loss.kept.end)?;
            }
        }
        Ok(())
    }
}

impl FromStr for State {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        parse_state(text).ok_or("expected a state as a failure prints it, like 57,41,43:0-1024")
    }
}

fn parse_state(text: &str) -> Option<State> {
    let mut fields = text.split(',').map(str::trim);
    let cut = fields.next()?.parse().ok()?;
    let mut losses: Vec<Loss> = fields.map(parse_loss).collect::<Option<_>>()?;
    losses.sort_by_key(|loss| loss.entry);
    let distinct = losses.is_sorted_by(|a, b| a.entry < b.entry);
    distinct.then_some(State { cut, losses })
}

fn parse_loss(field: &str) -> Option<Loss> {
    let Some((entry, kept)) = field.split_once(':') else {
        return Some(Loss::whole(field.parse().ok()?));
    };
    let (start, end) = kept.split_once('-')?;
    let loss = Loss {
        entry: entry.parse().ok()?,
        kept: start.parse().ok()?..end.parse().ok()?,
    };
    loss.is_torn().then_some(loss)
}
