//! The volatile write cache: what a power cut may take back.
//!
//! Changes go straight to the disk, so reads never look here. The cache holds a copy of the disk as
//! of the last flush, which shares its pages, and the changes since then in order. A cut goes back
//! to that copy and repeats the changes that survive.
//!
//! Their bytes lie in the arena and count towards its cap. When there is no room, the cache is
//! written back early, which a real drive may do at any time.

use std::ops::Range;
use std::sync::Arc;

use rand_core::{RngCore, SeedableRng};
use rand_pcg::Pcg64;

use super::bytes::{read_in_parts, write_bytes, zero_bytes};
use super::{Command, Disk, RequestError, SECTOR_SIZE};
use crate::store::{Full, Handle, PAGE_SIZE, Store, Volume};

/// Which of the unflushed changes survive a cut.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Keep {
    None,
    All,
    /// Each is kept, lost or torn, with equal chance.
    Random {
        seed: u64,
    },
}

/// What became of the unflushed changes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CutReport {
    pub kept: u64,
    pub lost: u64,
    pub torn: u64,
}

struct Change {
    range: Range<u64>,
    /// Where in `Dirty::bytes` the data is. A zeroing has none.
    data: Option<u64>,
}

struct Dirty {
    durable: Volume,
    changes: Vec<Change>,
    /// The list is not in the arena. This keeps it under 1% of the cap.
    max_changes: usize,
    bytes: Handle,
    bytes_end: u64,
}

#[derive(Default)]
pub struct Cache(Option<Dirty>);

impl Cache {
    /// Makes every change so far durable.
    pub fn write_back(&mut self) {
        self.0 = None;
    }

    pub fn before_change(&mut self, disk: &Disk) {
        self.0.get_or_insert_with(|| Dirty {
            durable: disk.volume.scratch_copy(),
            changes: Vec::new(),
            max_changes: disk.store.limit() as usize / PAGE_SIZE,
            bytes: Arc::new(Volume::scratch(&disk.store, disk.store.limit())).handle(),
            bytes_end: 0,
        });
    }

    /// Remembers `command`, which `disk` has just carried out.
    pub fn after_change(&mut self, disk: &Handle, command: Command) {
        self.0
            .take_if(|dirty| dirty.remember(disk, command).is_err());
    }

    /// Cuts the power. Also returns the ranges in which `disk` may have changed by that.
    pub fn cut(
        &mut self,
        store: &Store,
        disk: &Handle,
        keep: Keep,
    ) -> (CutReport, Vec<Range<u64>>) {
        let (mut report, mut unsettled) = (CutReport::default(), Vec::new());
        let Some(dirty) = self.0.take() else {
            return (report, unsettled);
        };
        let mut random = match keep {
            Keep::All => {
                report.kept = dirty.changes.len() as u64;
                return (report, unsettled);
            }
            Keep::None => None,
            Keep::Random { seed } => Some(Pcg64::seed_from_u64(seed)),
        };
        disk.volume().restore(&dirty.durable);
        drop(dirty.durable);
        for change in &dirty.changes {
            let part = random
                .as_mut()
                .map_or(0..0, |random| surviving(&change.range, random));
            let repeated = store.with_room(|| repeat(change, &part, &dirty.bytes, disk));
            if repeated.is_ok() && part == change.range {
                report.kept += 1;
                continue;
            }
            *(if part.is_empty() {
                &mut report.lost
            } else {
                &mut report.torn
            }) += 1;
            unsettled.push(change.range.clone());
        }
        (report, unsettled)
    }
}

impl Dirty {
    fn remember(&mut self, disk: &Handle, command: Command) -> Result<(), RequestError> {
        for range in command.ranges().filter(|range| !range.is_empty()) {
            if self.changes.len() == self.max_changes {
                return Err(Full::Limit.into());
            }
            let data = matches!(command, Command::Write(_)).then_some(self.bytes_end);
            if data.is_some() {
                read_in_parts(disk, range.clone(), |_, part| {
                    write_bytes(&self.bytes, self.bytes_end, part)?;
                    self.bytes_end += part.len() as u64;
                    Ok::<(), RequestError>(())
                })?;
            }
            self.changes.push(Change { range, data });
        }
        Ok(())
    }
}

/// All of `range`, none of it, or the sectors on one side of a random boundary.
fn surviving(range: &Range<u64>, random: &mut Pcg64) -> Range<u64> {
    let boundaries = (range.end - range.start) / SECTOR_SIZE - 1;
    match random.next_u64() % if boundaries == 0 { 2 } else { 3 } {
        0 => range.clone(),
        1 => 0..0,
        _ => {
            let tear = range.start + (1 + random.next_u64() % boundaries) * SECTOR_SIZE;
            [range.start..tear, tear..range.end][random.next_u32() as usize % 2].clone()
        }
    }
}

/// Does `part` of `change` to `disk` again.
fn repeat(
    change: &Change,
    part: &Range<u64>,
    bytes: &Handle,
    disk: &Handle,
) -> Result<(), RequestError> {
    let Some(data) = change.data.filter(|_| !part.is_empty()) else {
        return zero_bytes(disk, part.clone());
    };
    let stored = data + (part.start - change.range.start)..data + (part.end - change.range.start);
    read_in_parts(bytes, stored, |at, bytes| {
        write_bytes(disk, change.range.start + (at - data), bytes)
    })
}
