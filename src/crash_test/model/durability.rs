//! From which cut on each step is durable.

use std::collections::BTreeMap;
use std::iter::zip;
use std::ops::Range;

use super::{Effect, Model, Sync};

/// For each step, the first cut at which it cannot be lost.
#[derive(Clone, Default, PartialEq)]
pub struct Durability(Vec<usize>);

/// The steps that no sync has covered yet, by their nodes.
pub type Pending = BTreeMap<u64, Vec<usize>>;

impl Durability {
    pub fn is_pending(&self, step: usize, cut: usize) -> bool {
        self.0[step] > cut
    }

    /// Adds the syncs of `other`.
    pub fn add(&mut self, other: &Self) {
        for (own, other) in zip(&mut self.0, &other.0) {
            *own = (*own).min(*other);
        }
    }
}

impl Model {
    /// The steps that a crash at a cut may lose.
    pub fn pending(&self, durability: &Durability, events: usize) -> Vec<usize> {
        let issued = 0..self.first_steps[events];
        issued
            .filter(|&step| durability.is_pending(step, events))
            .collect()
    }

    /// The durability if, before each event, the nodes that `choose` returns were synced too.
    pub fn with_syncs(&self, mut choose: impl FnMut(usize, &Pending) -> Vec<u64>) -> Durability {
        let (mut durable_at, mut pending) = (vec![usize::MAX; self.steps.len()], Pending::new());
        let mut syncs = self.syncs.iter().peekable();
        for event in 0..self.events() {
            for node in choose(event, &pending) {
                for step in pending.remove(&node).unwrap_or_default() {
                    durable_at[step] = event + 1;
                }
            }
            for step in self.steps_of(event) {
                pending.entry(self.steps[step].node).or_default().push(step);
            }
            while let Some(Sync { node, range, .. }) = syncs.next_if(|sync| sync.event == event) {
                let nodes = node.map_or(0..=u64::MAX, |node| node..=node);
                let is_done = |_: &u64, steps: &mut Vec<usize>| {
                    for step in steps.extract_if(.., |step| self.is_covered(*step, range)) {
                        durable_at[step] = event + 2;
                    }
                    steps.is_empty()
                };
                pending.extract_if(nodes, is_done).for_each(drop);
            }
        }
        for (step, own) in self.steps.iter().enumerate().rev() {
            for &need in own.needs.iter().flatten() {
                durable_at[need] = durable_at[need].min(durable_at[step]);
            }
        }
        Durability(durable_at)
    }

    /// A sync of a range covers its pages, and as much of the size as is needed to read them.
    fn is_covered(&self, step: usize, range: &Option<Range<u64>>) -> bool {
        let Some(range) = range else {
            return true;
        };
        match &self.steps[step].effect {
            Effect::Data(piece) => {
                piece.offset < range.end && range.start < piece.offset + piece.length
            }
            Effect::Size { from, to } => *from.min(to) < range.end,
            Effect::Names | Effect::Attributes(_) => false,
        }
    }
}
