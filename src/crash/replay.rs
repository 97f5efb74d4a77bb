//! The contents of a disk in any crash state, without copying any data.
//!
//! A [`Replay`] notes, for each change in the log, which extents it covered up. A [`View`] keeps
//! a map of the disk as it would be with nothing lost, and moves it forwards or backwards one
//! change at a time. Where the map names a lost change, the view looks beneath it.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use super::Error;
use super::extents::{Extent, ExtentMap, Origin, overlap};
use super::log::Log;
use super::state::State;
use crate::image::{self, Image};

pub struct Replay {
    pub(super) log: Log,
    log_file: File,
    /// A sparse raw copy of the starting image.
    base: File,
    size: u64,
    start: ExtentMap,
    /// For each entry, what its range held just before it.
    covered: Vec<Vec<Extent>>,
}

impl Replay {
    /// `log` is what was read from `log_file`. The disk is as large as the user, the log or the
    /// image says, in that order.
    pub fn new(
        log: Log,
        log_file: File,
        image: Option<Image>,
        size: Option<u64>,
    ) -> Result<Self, Error> {
        if log.has_base && image.is_none() {
            return Err(Error::NoImage);
        }
        let image_size = image.as_ref().map(Image::size);
        let size = size.or(log.disk_size).or(image_size).ok_or(Error::NoSize)?;
        let ends = log.changes(0..log.entries.len()).map(|(_, c)| c.range.end);
        let needed = ends.chain(image_size).max().unwrap_or(0);
        if needed > size {
            return Err(Error::TooSmall { size, needed });
        }
        let base = tempfile::tempfile()?;
        let mut start = ExtentMap::blank();
        if let Some(image) = image {
            image.load(|offset, data| {
                start.set(offset..offset + data.len() as u64, Origin::Base);
                base.write_all_at(data, offset).map_err(Error::from)
            })?;
        }
        Ok(Self {
            covered: covered_extents(&log, start.clone()),
            log,
            log_file,
            base,
            size,
            start,
        })
    }

    pub fn log(&self) -> &Log {
        &self.log
    }

    /// The disk before the first entry.
    pub fn view(&self) -> View<'_> {
        View {
            replay: self,
            map: self.start.clone(),
            state: State {
                cut: 0,
                losses: Vec::new(),
            },
        }
    }

    fn range_of(&self, entry: usize) -> Range<u64> {
        let change = self.log.change(entry).expect("the entry is a change");
        change.range.clone()
    }

    /// The file, and the offset in it, of what `origin` puts at `offset`. `None` means zeros.
    fn locate(&self, origin: Origin, offset: u64) -> Option<(&File, u64)> {
        match origin {
            Origin::Blank => None,
            Origin::Base => Some((&self.base, offset)),
            Origin::Entry(entry) => {
                let change = self.log.change(entry)?;
                let within = offset - change.range.start;
                Some((&self.log_file, change.data_offset? + within))
            }
        }
    }
}

fn covered_extents(log: &Log, mut map: ExtentMap) -> Vec<Vec<Extent>> {
    let mut covered = vec![Vec::new(); log.entries.len()];
    for (entry, change) in log.changes(0..log.entries.len()) {
        covered[entry] = map.get(change.range.clone());
        map.set(change.range.clone(), Origin::Entry(entry));
    }
    covered
}

/// The disk in one state.
pub struct View<'a> {
    replay: &'a Replay,
    /// The disk at `state.cut`, had nothing been lost.
    map: ExtentMap,
    state: State,
}

/// A range of the disk, and where its bytes lie. `None` means zeros.
pub type Piece<'a> = (Range<u64>, Option<(&'a File, u64)>);

impl<'a> View<'a> {
    pub fn size(&self) -> u64 {
        self.replay.size
    }

    /// Changes to another state, and returns the ranges that may differ, in order and disjoint.
    pub fn move_to(&mut self, state: &State) -> Vec<Range<u64>> {
        let (replay, mut changed) = (self.replay, Vec::new());
        for (entry, change) in replay.log.changes(self.state.cut..state.cut) {
            self.map.set(change.range.clone(), Origin::Entry(entry));
            changed.push(change.range.clone());
        }
        for (entry, change) in replay.log.changes(state.cut..self.state.cut).rev() {
            for (range, origin) in &replay.covered[entry] {
                self.map.set(range.clone(), *origin);
            }
            changed.push(change.range.clone());
        }
        for (one, other) in [(&self.state, state), (state, &self.state)] {
            let differing = one
                .losses
                .iter()
                .filter(|&l| other.loss_of(l.entry) != Some(l));
            changed.extend(differing.map(|loss| replay.range_of(loss.entry)));
        }
        self.state = state.clone();
        merged(changed)
    }

    /// The pieces that make up `range`, in order.
    pub fn pieces(&self, range: Range<u64>) -> Vec<Piece<'a>> {
        let mut pieces = Vec::new();
        let mut emit = |range: Range<u64>, origin| {
            if !range.is_empty() {
                pieces.push((range.clone(), self.replay.locate(origin, range.start)));
            }
        };
        let mut unresolved = self.map.get(range);
        while let Some((range, origin)) = unresolved.pop() {
            let loss = match origin {
                Origin::Entry(entry) => self.state.loss_of(entry),
                _ => None,
            };
            let Some(loss) = loss else {
                emit(range, origin);
                continue;
            };
            let start = self.replay.range_of(loss.entry).start;
            let kept = start + loss.kept.start..start + loss.kept.end;
            emit(overlap(&range, &kept), origin);
            for lost in [0..kept.start, kept.end..u64::MAX] {
                let lost = overlap(&range, &lost);
                unresolved.extend(within(&self.replay.covered[loss.entry], lost));
            }
        }
        pieces.sort_unstable_by_key(|(range, _)| range.start);
        pieces
    }

    pub fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        for (range, source) in self.pieces(offset..offset + buffer.len() as u64) {
            let part = &mut buffer[(range.start - offset) as usize..(range.end - offset) as usize];
            match source {
                Some((file, at)) => file.read_exact_at(part, at)?,
                None => part.fill(0),
            }
        }
        Ok(())
    }

    /// The view as something to export.
    pub fn as_source(&self) -> impl image::Source {
        let pieces = self.pieces(0..self.size()).into_iter();
        let data = pieces.filter_map(|(range, source)| source.map(|_| range));
        Exported(self, merged(data.collect()))
    }
}

/// A view and the ranges in which it has data.
struct Exported<'a>(&'a View<'a>, Vec<Range<u64>>);

impl image::Source for Exported<'_> {
    fn size(&self) -> u64 {
        self.0.size()
    }

    fn next_data(&self, offset: u64) -> Option<Range<u64>> {
        let range = self
            .1
            .get(self.1.partition_point(|range| range.end <= offset))?;
        Some(range.start.max(offset)..range.end)
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.0.read_at(offset, buffer)
    }
}

/// The parts of some ordered extents that lie within `bounds`.
fn within(extents: &[Extent], bounds: Range<u64>) -> impl Iterator<Item = Extent> {
    let first = extents.partition_point(|(range, _)| range.end <= bounds.start);
    extents[first..]
        .iter()
        .map(move |(range, origin)| (overlap(range, &bounds), *origin))
        .take_while(|(range, _)| !range.is_empty())
}

fn merged(mut ranges: Vec<Range<u64>>) -> Vec<Range<u64>> {
    ranges.sort_unstable_by_key(|range| range.start);
    ranges.dedup_by(|next, last| {
        let touches = next.start <= last.end;
        if touches {
            last.end = last.end.max(next.end);
        }
        touches
    });
    ranges
}
