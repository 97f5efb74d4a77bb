//! The edits that turn the folder with which a run began into a state of the model.
//!
//! Each old name that has lost its meaning is first *parked*: its node gets a spare name in the same
//! folder. The names are then put in place from the top down, and what is still parked is removed.
//! So the work is that of the difference, however many calls led to it.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap, HashSet};

use super::{Cut, Effect, Model, Node};
use crate::protocol::changes::{Edit, NodeKind, PAGE, Piece, TOP};
use crate::util::RangeMap;

/// A folder and a name in it.
type Place = (u64, String);

/// Where the bytes of a file come from.
#[derive(Clone, Copy, PartialEq)]
enum Bytes {
    Old,
    Zeros,
    /// The run's data, at their offset in the file plus this.
    Shifted(u64),
}

/// The folder in the guest, as far as the edits have come.
#[derive(Default)]
struct Editor {
    edits: Vec<Edit>,
    /// One place of each node.
    places: HashMap<u64, Place>,
    parked: BTreeMap<u64, Vec<Place>>,
}

impl Model {
    /// Two states that have the same edits have the same folder.
    pub fn edits(&self, cut: &Cut) -> Vec<Edit> {
        let (mut editor, mut wanted) = (Editor::default(), HashMap::<u64, Vec<_>>::new());
        for name in &self.names {
            let place = (name.folder, name.text.clone());
            editor.places.extend(name.first.map(|node| (node, place)));
        }
        for (number, name) in self.names.iter().enumerate() {
            let meaning = self.meaning(name, cut);
            if let Some(old) = name.first.filter(|&old| meaning != Some(old)) {
                let spare = (name.folder, format!(".radixblk-{number}"));
                editor.relocate(old, &(name.folder, name.text.clone()), spare.clone());
                editor.parked.entry(old).or_default().push(spare);
            }
            wanted
                .entry(name.folder)
                .or_default()
                .extend(meaning.map(|node| (name, node)));
        }
        let (mut reached, mut seen, mut next) = (vec![TOP], HashSet::from([TOP]), 0);
        while let Some(folder) = reached.get(next) {
            for (name, node) in wanted.remove(folder).unwrap_or_default() {
                let is_there = name.first == Some(node)
                    || editor.place(node, &self.nodes[&node], (name.folder, name.text.clone()));
                reached.extend((is_there && seen.insert(node)).then_some(node));
            }
            next += 1;
        }
        editor.remove_parked();
        for node in reached {
            self.fill(node, cut, &mut editor);
        }
        editor.edits
    }

    fn fill(&self, number: u64, cut: &Cut, editor: &mut Editor) {
        let (node, end) = (&self.nodes[&number], self.first_steps[cut.events]);
        let (mut size, mut kept) = (node.first_size, node.first_size);
        let (mut bytes, mut is_changed) = (RangeMap::new(Bytes::Old), false);
        let mut attributes = node.made.as_ref().map(|(_, attributes)| attributes);
        let issued = node.steps.iter().take_while(|&&step| step < end);
        for &step in issued.filter(|step| !cut.lost.contains(step)) {
            match &self.steps[step].effect {
                Effect::Data(Piece {
                    offset,
                    length,
                    data,
                }) => {
                    let source = data.map(|start| Bytes::Shifted(start.wrapping_sub(*offset)));
                    bytes.set(*offset..offset + length, source.unwrap_or(Bytes::Zeros));
                    is_changed = true;
                }
                &Effect::Size { from, to } => {
                    // To clear the rest of the last page is a step of its own.
                    let freed = to.next_multiple_of(PAGE);
                    bytes.set(freed..from, Bytes::Old);
                    (size, kept, is_changed) = (to, kept.min(freed), true);
                }
                Effect::Attributes(new) => attributes = Some(new),
                Effect::Names => {}
            }
        }
        let kept = kept.min(size);
        let piece = |(range, source): (std::ops::Range<u64>, Bytes)| {
            let data = match source {
                Bytes::Shifted(shift) => Some(range.start.wrapping_add(shift)),
                Bytes::Zeros if range.start < kept => None,
                Bytes::Old | Bytes::Zeros => return None,
            };
            let (offset, length) = (range.start, range.end - range.start);
            Some(Piece {
                offset,
                length,
                data,
            })
        };
        let pieces: Vec<Piece> = bytes.get(0..size).filter_map(piece).collect();
        let is_changed = is_changed && (!pieces.is_empty() || [size, kept] != [node.first_size; 2]);
        if is_changed {
            let path = editor.path_of(number);
            editor.edits.push(Edit::Fill {
                path,
                kept,
                size,
                pieces,
            });
        }
        if let Some(attributes) = attributes.cloned() {
            let path = editor.path_of(number);
            editor.edits.push(Edit::SetAttributes { path, attributes });
        }
    }
}

impl Editor {
    fn path_of(&self, node: u64) -> String {
        let place = self.places.get(&node).filter(|_| node != TOP);
        place.map_or(".".into(), |place| self.path(place))
    }

    fn path(&self, (folder, name): &Place) -> String {
        let (mut folder, mut path) = (*folder, name.clone());
        // Only a damaged recording has folders that go round in a circle.
        for _ in 0..self.places.len() {
            let Some((above, name)) = self.places.get(&folder).filter(|_| folder != TOP) else {
                break;
            };
            (folder, path) = (*above, format!("{name}/{path}"));
        }
        path
    }

    fn relocate(&mut self, node: u64, from: &Place, place: Place) {
        let (from, to) = (self.path(from), self.path(&place));
        self.edits.push(Edit::Move { from, to });
        self.places.insert(node, place);
    }

    /// Gives a node a name that it does not have yet. Returns whether that can be done.
    fn place(&mut self, number: u64, node: &Node, place: Place) -> bool {
        if let Some(spare) = self.parked.get_mut(&number).and_then(Vec::pop) {
            self.relocate(number, &spare, place);
            return true;
        }
        let path = self.path(&place);
        self.edits
            .push(match (self.places.get(&number), &node.made) {
                (Some(other), _) => Edit::Link {
                    from: self.path(other),
                    to: path,
                },
                (None, None | Some((NodeKind::Special, _))) => return false,
                (None, Some((kind, _))) => Edit::Make {
                    path,
                    kind: kind.clone(),
                },
            });
        self.places.insert(number, place);
        true
    }

    fn remove_parked(&mut self) {
        let mut paths: Vec<String> = self
            .parked
            .values()
            .flatten()
            .map(|one| self.path(one))
            .collect();
        paths.sort_by_key(|path| Reverse(path.len()));
        self.edits
            .extend(paths.into_iter().map(|path| Edit::Remove { path }));
    }
}
