//! The model of what POSIX promises. docs/crash-search.md has its rules.
//!
//! A run's changes are cut into *steps*, each of which a crash keeps or loses whole: one page, one
//! size, the attributes of a file, or the names of one call. A step *needs* the one before it on the
//! same page, size or name, and is kept only with that.
//!
//! A *cut* is the number of events that have begun. So a sync that is event 3 may still be under
//! way at cut 4, and what it covers is durable from cut 5 on.
//!
//! | file | job |
//! |---|---|
//! | `build` | cut a run's changes into steps |
//! | `durability` | tell from which cut on each step is durable |
//! | `folder` | tell how a guest makes the folder of a state |

mod build;
mod durability;
mod folder;

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;

pub use durability::{Durability, Pending};

use crate::durability::Kept;
use crate::protocol::changes::{Attributes, NodeKind, Piece, TOP};
use crate::protocol::trace::UNNAMED;
use crate::writelog::{Loss, State};

pub struct Model {
    pub steps: Vec<Step>,
    /// For each event its first step, and then the number of steps.
    first_steps: Vec<usize>,
    /// Those of the workload, in order.
    syncs: Vec<Sync>,
    nodes: HashMap<u64, Node>,
    names: Vec<Name>,
    /// With the workload's own syncs.
    pub durability: Durability,
}

pub struct Step {
    pub event: usize,
    /// The file or the folder whose fsync makes it durable.
    pub node: u64,
    pub effect: Effect,
    needs: [Option<usize>; 2],
}

pub enum Effect {
    Names,
    /// It lies within one page.
    Data(Piece),
    Size {
        from: u64,
        to: u64,
    },
    Attributes(Attributes),
}

struct Sync {
    event: usize,
    /// `None` stands for all.
    node: Option<u64>,
    range: Option<Range<u64>>,
}

#[derive(Default)]
struct Node {
    /// `None` if it was there before the run.
    made: Option<(NodeKind, Attributes)>,
    is_folder: bool,
    first_size: u64,
    /// Its steps, apart from the names in it.
    steps: Vec<usize>,
    /// The names that it ever has, in the order in which it gets them.
    names: Vec<usize>,
}

/// A name in a folder that the workload has to do with, and the nodes that it means.
struct Name {
    folder: u64,
    text: String,
    first: Option<u64>,
    /// Each with its step.
    later: Vec<(usize, Option<u64>)>,
}

/// A state of the model.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Cut {
    pub events: usize,
    /// With each step, it has those before the cut that need it.
    pub lost: BTreeSet<usize>,
}

impl Cut {
    /// What killing the workload there would leave.
    pub fn with_nothing_lost(events: usize) -> Self {
        let lost = BTreeSet::new();
        Self { events, lost }
    }
}

impl Model {
    pub fn events(&self) -> usize {
        self.first_steps.len() - 1
    }

    pub fn steps_of(&self, event: usize) -> Range<usize> {
        self.first_steps[event]..self.first_steps[event + 1]
    }

    pub fn is_folder(&self, node: u64) -> bool {
        self.nodes[&node].is_folder
    }

    /// The state that loses these steps, and all that need them.
    pub fn losing(&self, events: usize, steps: impl IntoIterator<Item = usize>) -> Cut {
        let end = self.first_steps[events];
        let mut lost: BTreeSet<usize> = steps.into_iter().filter(|&step| step < end).collect();
        for step in lost.first().copied().unwrap_or(end)..end {
            if self.steps[step]
                .needs
                .iter()
                .flatten()
                .any(|need| lost.contains(need))
            {
                lost.insert(step);
            }
        }
        Cut { events, lost }
    }

    /// The same state, but it keeps the chosen steps, and all that they need.
    pub fn keeping(&self, cut: &Cut, is_chosen: impl Fn(usize) -> bool) -> Cut {
        let (mut needed, mut kept) = (BTreeSet::<usize>::new(), cut.clone());
        for &step in cut.lost.iter().rev() {
            if is_chosen(step) || needed.contains(&step) {
                kept.lost.remove(&step);
                needed.extend(self.steps[step].needs.iter().flatten());
            }
        }
        kept
    }

    /// A state in the form that has a name. An entry is an event, and its bytes are its steps.
    pub fn state_of(&self, cut: &Cut) -> State {
        let events: BTreeSet<usize> = cut
            .lost
            .iter()
            .map(|&step| self.steps[step].event)
            .collect();
        let loss = |entry: usize| {
            let kept = (0..)
                .zip(self.steps_of(entry))
                .filter(|(_, step)| !cut.lost.contains(step));
            let kept = Kept::of(kept.map(|(index, _)| index..index + 1));
            Loss { entry, kept }
        };
        State {
            cut: cut.events,
            losses: events.into_iter().map(loss).collect(),
        }
    }

    /// `None` if the model does not allow the state.
    pub fn cut_of(&self, state: &State) -> Option<Cut> {
        let is_issued = |loss: &Loss| loss.entry < state.cut;
        (state.cut <= self.events() && state.losses.iter().all(is_issued)).then_some(())?;
        let mut lost = Vec::new();
        for Loss { entry, kept } in &state.losses {
            let is_kept = |index: &u64| kept.ranges().iter().any(|range| range.contains(index));
            let steps = (0..).zip(self.steps_of(*entry));
            lost.extend(steps.filter_map(|(index, step)| (!is_kept(&index)).then_some(step)));
        }
        let is_allowed = lost
            .iter()
            .all(|&step| self.durability.is_pending(step, state.cut));
        is_allowed.then(|| self.losing(state.cut, lost))
    }

    /// The path that a node has for the workload after so many events.
    pub fn path_of(&self, mut node: u64, events: usize) -> String {
        let (whole, mut parts) = (Cut::with_nothing_lost(events), Vec::new());
        while node != TOP {
            let mut names = self.nodes[&node]
                .names
                .iter()
                .map(|&name| &self.names[name]);
            match names.find(|name| self.meaning(name, &whole) == Some(node)) {
                Some(name) if parts.len() < self.names.len() => {
                    parts.insert(0, name.text.as_str());
                    node = name.folder;
                }
                _ => return UNNAMED.into(),
            }
        }
        match parts.is_empty() {
            true => ".".into(),
            false => parts.join("/"),
        }
    }

    /// The node that a name means in a state.
    fn meaning(&self, name: &Name, cut: &Cut) -> Option<u64> {
        let end = self.first_steps[cut.events];
        let issued = &name.later[..name.later.partition_point(|&(step, _)| step < end)];
        let kept = issued.partition_point(|(step, _)| !cut.lost.contains(step));
        issued[..kept].last().map_or(name.first, |&(_, node)| node)
    }
}
