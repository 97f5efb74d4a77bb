//! Putting a disk that is being served into one crash state after another, with no image file.
//!
//! A draft in the disk's own store is patched where two states differ. The disk then takes the
//! draft's pages, as in a rollback, which also throws away what the guest wrote in between.

use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use super::Error;
use super::replay::{Replay, View};
use super::state::State;
use crate::disk::{Disk, Draft};

const CHUNK_SIZE: u64 = 256 << 10;

pub struct LiveDisk<'a> {
    draft: Draft,
    view: View<'a>,
}

impl<'a> LiveDisk<'a> {
    /// `disk` has the size of the replay's, and stays as it is until a state is shown.
    pub fn new(replay: &'a Replay, disk: &Disk) -> Result<Self, Error> {
        let (draft, view) = (disk.draft(), replay.view());
        let live = Self { draft, view };
        live.paint(0..replay.size()).map(|()| live)
    }

    /// Puts `disk`, which is the one that [`Self::new`] was given, in a state of `replay`. A guest
    /// may stay attached, but it must drop what it has cached of the disk.
    pub fn show(&mut self, disk: &Disk, replay: &'a Replay, state: &State) -> Result<(), Error> {
        for range in self.view.switch_to(replay, state) {
            self.paint(range)?;
        }
        Ok(disk.replace_contents(&self.draft)?)
    }

    fn paint(&self, range: Range<u64>) -> Result<(), Error> {
        let mut buffer = Vec::new();
        for (range, source) in self.view.pieces(range) {
            let Some((file, start)) = source else {
                self.draft.zero(range)?;
                continue;
            };
            for offset in range.clone().step_by(CHUNK_SIZE as usize) {
                buffer.resize((range.end - offset).min(CHUNK_SIZE) as usize, 0);
                file.read_exact_at(&mut buffer, start + (offset - range.start))?;
                self.draft.write_at(offset, &buffer)?;
            }
        }
        Ok(())
    }
}

/// Writes to `disk`, which is in the state `from`, wherever the state `to` differs. Unlike a state
/// that is shown, this goes into the disk's own log.
pub fn overwrite(
    disk: &Arc<Disk>,
    from: (&Replay, &State),
    to: (&Replay, &State),
) -> Result<(), Error> {
    let (mut view, mut buffer) = (from.0.view(), Vec::new());
    view.move_to(from.1);
    for range in view.switch_to(to.0, to.1) {
        for offset in range.clone().step_by(CHUNK_SIZE as usize) {
            buffer.resize((range.end - offset).min(CHUNK_SIZE) as usize, 0);
            view.read_at(offset, &mut buffer)?;
            disk.write_from_host(offset, &buffer)
                .map_err(crate::disk::Error::from)?;
        }
    }
    Ok(())
}
