//! Cuts the changes of a run into steps. They come from a guest or a file, so nothing is trusted.

use std::collections::HashMap;

use super::{Durability, Effect, Model, Name, Node, Step, Sync};
use crate::protocol::changes::{Change, MAX_BYTES, Naming, NodeKind, PAGE, Piece, TOP};

/// A write beyond the end of a file has a step for each of the first pages that it skips.
const MAX_SIZES_IN_A_HOLE: usize = 8;

/// What keeps its steps in order.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Chain {
    Name(usize),
    Page { node: u64, number: u64 },
    Size { node: u64 },
    Attributes { node: u64 },
}

struct Builder {
    model: Model,
    event: usize,
    names: HashMap<(u64, String), usize>,
    last_steps: HashMap<Chain, usize>,
    sizes: HashMap<u64, u64>,
    /// The steps that have made each file shorter, and shorter than any later one has, with the
    /// sizes that they left.
    truncations: HashMap<u64, Vec<(usize, u64)>>,
    data_size: u64,
    /// How many more bytes may be written.
    room: u64,
}

impl Model {
    /// Each change comes with its event. `None` if they contradict each other, or are too many.
    pub fn new(changes: &[(usize, Change)], events: usize, data_size: u64) -> Option<Self> {
        let top = Node {
            is_folder: true,
            ..Node::default()
        };
        let mut builder = Builder {
            model: Self {
                steps: Vec::new(),
                first_steps: Vec::new(),
                syncs: Vec::new(),
                nodes: HashMap::from([(TOP, top)]),
                names: Vec::new(),
                durability: Durability::default(),
            },
            event: 0,
            names: HashMap::new(),
            last_steps: HashMap::new(),
            sizes: HashMap::new(),
            truncations: HashMap::new(),
            data_size,
            room: MAX_BYTES,
        };
        for (event, change) in changes {
            builder.event = (builder.event..events).contains(event).then_some(*event)?;
            builder.add(change)?;
        }
        let mut model = builder.model;
        let first_step = |event| model.steps.partition_point(|step| step.event < event);
        model.first_steps = (0..=events).map(first_step).collect();
        model.durability = model.with_syncs(|_, _| Vec::new());
        Some(model)
    }
}

impl Builder {
    fn add(&mut self, change: &Change) -> Option<()> {
        let (event, nodes) = (self.event, &mut self.model.nodes);
        match change {
            &Change::Found {
                folder,
                ref name,
                node,
                is_folder,
                size,
            } => {
                let found = Node {
                    is_folder,
                    first_size: size,
                    ..Node::default()
                };
                nodes.entry(node).or_insert(found);
                let name = self.name(folder, name, Some(node))?;
                self.model.names[name].first = Some(node);
            }
            Change::Made {
                node,
                kind,
                attributes,
            } => {
                let made = Node {
                    made: Some((kind.clone(), attributes.clone())),
                    is_folder: matches!(kind, NodeKind::Folder | NodeKind::Subvolume),
                    ..Node::default()
                };
                nodes.insert(*node, made).is_none().then_some(())?;
            }
            Change::Named { names } => self.rename(names)?,
            Change::Written { node, piece } => self.write(*node, piece)?,
            Change::Resized { node, size } => self.resize(*node, *size)?,
            &Change::Attributed {
                node,
                ref attributes,
            } => {
                let effect = Effect::Attributes(attributes.clone());
                self.step(node, effect, &[Chain::Attributes { node }])?;
            }
            Change::Synced { node, range } => self.model.syncs.push(Sync {
                event,
                node: Some(*node),
                range: range.map(|(start, end)| start..end),
            }),
            Change::SyncedAll => self.model.syncs.push(Sync {
                event,
                node: None,
                range: None,
            }),
        }
        Some(())
    }

    /// Returns the number of a name, which `node` is about to have.
    fn name(&mut self, folder: u64, text: &str, node: Option<u64>) -> Option<usize> {
        let Model { names, nodes, .. } = &mut self.model;
        nodes.get(&folder).filter(|folder| folder.is_folder)?;
        let number = *self
            .names
            .entry((folder, text.into()))
            .or_insert(names.len());
        if number == names.len() {
            names.push(Name {
                folder,
                text: text.into(),
                first: None,
                later: Vec::new(),
            });
        }
        if let Some(node) = node {
            let own = &mut nodes.get_mut(&node)?.names;
            own.extend((!own.contains(&number)).then_some(number));
        }
        Some(number)
    }

    fn rename(&mut self, names: &[Naming]) -> Option<()> {
        let (step, mut chains) = (self.model.steps.len(), Vec::new());
        for Naming { folder, name, node } in names {
            let name = self.name(*folder, name, *node)?;
            self.model.names[name].later.push((step, *node));
            chains.push(Chain::Name(name));
        }
        chains.dedup();
        self.step(names.first()?.folder, Effect::Names, &chains)
            .map(drop)
    }

    fn step(&mut self, node: u64, effect: Effect, chains: &[Chain]) -> Option<usize> {
        let (step, mut needs) = (self.model.steps.len(), [None; 2]);
        for (index, &chain) in chains.iter().enumerate() {
            *needs.get_mut(index)? = self.last_steps.insert(chain, step);
        }
        let own = &mut self.model.nodes.get_mut(&node)?.steps;
        own.extend((!matches!(effect, Effect::Names)).then_some(step));
        self.model.steps.push(Step {
            event: self.event,
            node,
            effect,
            needs,
        });
        Some(step)
    }

    fn size(&self, node: u64) -> Option<u64> {
        let file = self.model.nodes.get(&node).filter(|node| !node.is_folder)?;
        Some(*self.sizes.get(&node).unwrap_or(&file.first_size))
    }

    /// A write that makes a file longer does so page by page.
    fn write(&mut self, node: u64, piece: &Piece) -> Option<()> {
        self.room = self.room.checked_sub(piece.length)?;
        let end = piece
            .offset
            .checked_add(piece.length)
            .filter(|&end| end <= i64::MAX as u64)?;
        let is_there = |start: u64| start.saturating_add(piece.length) <= self.data_size;
        piece.data.is_none_or(is_there).then_some(())?;
        let mut offset = piece.offset;
        while offset < end {
            let length = (PAGE - offset % PAGE).min(end - offset);
            let data = piece.data.map(|start| start + (offset - piece.offset));
            self.write_in_page(
                node,
                Piece {
                    offset,
                    length,
                    data,
                },
            )?;
            // A size on the disk follows the pages that were written back, also within a hole.
            let ends = (self.size(node)? / PAGE + 1..=offset / PAGE).take(MAX_SIZES_IN_A_HOLE);
            for pages in ends {
                self.resize(node, pages * PAGE)?;
            }
            offset += length;
            if offset > self.size(node)? {
                self.resize(node, offset)?;
            }
        }
        Some(())
    }

    /// A page that a truncation has freed is a new one, and so needs that truncation.
    fn write_in_page(&mut self, node: u64, piece: Piece) -> Option<()> {
        let number = piece.offset / PAGE;
        let truncations = self.truncations.get(&node).map_or(&[][..], Vec::as_slice);
        let freeing = truncations.partition_point(|&(_, size)| size <= number * PAGE);
        let freed_by = truncations[..freeing].last().map(|&(step, _)| step);
        let step = self.step(node, Effect::Data(piece), &[Chain::Page { node, number }])?;
        self.model.steps[step].needs[1] = freed_by;
        Some(())
    }

    fn resize(&mut self, node: u64, to: u64) -> Option<()> {
        let from = self.size(node).filter(|_| to <= i64::MAX as u64)?;
        if to == from {
            return Some(());
        } else if to < from && !to.is_multiple_of(PAGE) {
            // The kernel clears the rest of the last page, and may write that back first, or never.
            let (offset, length) = (to, to.next_multiple_of(PAGE).min(from) - to);
            let data = None;
            self.write_in_page(
                node,
                Piece {
                    offset,
                    length,
                    data,
                },
            )?;
        }
        let step = self.step(node, Effect::Size { from, to }, &[Chain::Size { node }])?;
        self.sizes.insert(node, to);
        if to < from {
            let truncations = self.truncations.entry(node).or_default();
            truncations.truncate(truncations.partition_point(|&(_, size)| size < to));
            truncations.push((step, to));
        }
        Some(())
    }
}
