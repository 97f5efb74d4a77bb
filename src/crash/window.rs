//! The stretches of a log between two guarantees, and the states that a cut in one can leave.
//!
//! A window ends where a flush or a FUA write completes. Until then every pending change can be
//! kept, lost or torn, whatever happens to the others. Every state that is drawn here is one
//! that a disk with a volatile cache may really leave.

use std::ops::Range;

use rand_core::RngCore;

use super::log::Log;
use super::state::{Loss, State};

/// A window with at most this many pending changes has all its subsets tried.
const FEW: usize = 6;
/// The least size of a larger window's sample, unless the user gives a number of states.
const SAMPLE: usize = 1 << FEW;
/// A sample loses changes among up to 2 to the power of this many of the latest.
const MAX_REACH_BITS: usize = 10;

/// A log's windows.
pub(super) struct Windows {
    /// The entries that only a flush makes durable. Windows refer to ranges of it, since many
    /// FUA writes can pass while the same changes stay pending.
    volatile: Vec<usize>,
    windows: Vec<Window>,
}

struct Window {
    pending: Range<usize>,
    /// How many pending changes were not already pending in the window before.
    fresh: usize,
    /// The latest cut.
    end: usize,
    /// Whether the last entry is a FUA write that is still under way.
    ends_in_fua: bool,
}

impl Windows {
    /// The windows from entry `start` on. What came before counts as durable.
    pub fn new(log: &Log, start: usize, ignore_flushes: bool) -> Self {
        let (mut volatile, mut windows) = (Vec::new(), Vec::<Window>::new());
        let mut close = |pending: Range<usize>, end, ends_in_fua| {
            let fresh = pending.end - windows.last().map_or(0, |last| last.pending.end);
            if ends_in_fua || !pending.is_empty() {
                windows.push(Window {
                    pending,
                    fresh,
                    end,
                    ends_in_fua,
                });
            }
        };
        let mut flushed = 0;
        for entry in start..log.entries.len() {
            if log.entries[entry].flush && !ignore_flushes {
                close(flushed..volatile.len(), entry, false);
                flushed = volatile.len();
            }
            match log.change(entry) {
                Some(change) if change.fua && !ignore_flushes => {
                    close(flushed..volatile.len(), entry + 1, true);
                }
                Some(_) => volatile.push(entry),
                None => {}
            }
        }
        close(flushed..volatile.len(), log.entries.len(), false);
        Self { volatile, windows }
    }

    /// A source of states for each window. Changes tear at multiples of `sector_size`.
    pub fn samplers<'a>(&'a self, log: &'a Log, sector_size: u64) -> Vec<Sampler<'a>> {
        let sampler = |window: &'a Window| Sampler {
            log,
            sector_size,
            window,
            volatile: &self.volatile[window.pending.clone()],
            subsets_drawn: 0,
            first_subset: None,
        };
        self.windows.iter().map(sampler).collect()
    }
}

pub(super) struct Sampler<'a> {
    log: &'a Log,
    sector_size: u64,
    window: &'a Window,
    volatile: &'a [usize],
    subsets_drawn: usize,
    first_subset: Option<usize>,
}

impl Sampler<'_> {
    /// The state in which the window's flush has completed.
    pub fn flush_point(&self) -> State {
        State::new(self.log, self.window.end, Vec::new())
    }

    /// How many changes are this window's own: a measure of the attention that it deserves.
    pub fn weight(&self) -> usize {
        self.window.fresh + usize::from(self.window.ends_in_fua)
    }

    /// How many random states to add to the subsets when the user gives no number.
    pub fn sample_size(&self) -> usize {
        match self.len() {
            ..=FEW => 2 * self.len(),
            _ => self.weight().max(SAMPLE),
        }
    }

    /// Each subset in turn, if the changes are few. The order is scrambled, so that a run
    /// which stops early does not lose the same few changes in every window.
    pub fn next_subset(&mut self, random: &mut impl RngCore) -> Option<State> {
        if self.len() > FEW || self.subsets_drawn == 1 << self.len() {
            return None;
        }
        // An odd stride visits every number below a power of two.
        let first = *self
            .first_subset
            .get_or_insert_with(|| below(random, 1 << FEW));
        let lost = first + 37 * self.subsets_drawn;
        self.subsets_drawn += 1;
        let losses = (0..self.len())
            .filter(|index| lost >> index & 1 == 1)
            .map(|index| Loss::whole(self.pending(index)));
        Some(State::new(self.log, self.window.end, losses.collect()))
    }

    /// A random cut with random losses, often a torn one among them.
    pub fn sample(&self, random: &mut impl RngCore) -> State {
        let issued = match below(random, 2) {
            0 => self.len(),
            _ => 1 + below(random, self.len()),
        };
        let mut losses = self.sample_losses(issued, random);
        // Few changes have had their subsets tried already: only a tear is news.
        if self.len() <= FEW || below(random, 2) == 0 {
            let victim = self.pending(below(random, issued));
            losses.retain(|loss| loss.entry != victim);
            losses.push(self.tear(victim, random));
            losses.sort_by_key(|loss| loss.entry);
        }
        let cut = match issued == self.len() {
            true => self.window.end,
            false => self.pending(issued),
        };
        State::new(self.log, cut, losses)
    }

    /// Missing order shows when one old write is lost and all else is kept, and missing
    /// durability when the latest ones are lost. Coin flips alone would hardly ever give either.
    fn sample_losses(&self, issued: usize, random: &mut impl RngCore) -> Vec<Loss> {
        let reach = issued.min(2 << below(random, MAX_REACH_BITS));
        let latest = issued - reach..issued;
        let lost: Vec<usize> = match below(random, 4) {
            0 => vec![below(random, issued)],
            1 => latest.filter(|_| below(random, 8) != 0).collect(),
            _ => latest.filter(|_| below(random, 2) == 0).collect(),
        };
        let loss = |index| Loss::whole(self.pending(index));
        lost.into_iter().map(loss).collect()
    }

    /// Keeps the sectors on one side of a boundary. A change within one sector is simply lost.
    fn tear(&self, entry: usize, random: &mut impl RngCore) -> Loss {
        let change = self.log.change(entry).expect("only changes are pending");
        let first = change.range.start / self.sector_size;
        let boundaries = (change.range.end - 1) / self.sector_size - first;
        if boundaries == 0 {
            return Loss::whole(entry);
        }
        let boundary = (first + 1 + random.next_u64() % boundaries) * self.sector_size;
        let within = boundary - change.range.start;
        let kept = match below(random, 2) {
            0 => 0..within,
            _ => within..change.len(),
        };
        Loss { entry, kept }
    }

    fn len(&self) -> usize {
        self.volatile.len() + usize::from(self.window.ends_in_fua)
    }

    /// The entry of a pending change. A FUA write comes last.
    fn pending(&self, index: usize) -> usize {
        self.volatile
            .get(index)
            .copied()
            .unwrap_or(self.window.end - 1)
    }
}

pub(super) fn below(random: &mut impl RngCore, limit: usize) -> usize {
    (random.next_u64() % limit as u64) as usize
}
