//! What an overlay must hold, to turn its backing file into the disk.

use std::ops::Range;
use std::path::PathBuf;

use crate::disk::Change;
use crate::image::{Format, Source};

pub struct Overlay {
    /// As it is written into the image.
    pub(in crate::image) backing_name: PathBuf,
    pub(in crate::image) backing_format: Format,
    pub(in crate::image) changes: Vec<Change>,
}

impl Overlay {
    /// The `changes` come in rising order. `backing` is what the backing file holds: zeros are
    /// kept only where they hide its data, so a discard of a whole huge disk costs little.
    pub fn new(
        backing_name: PathBuf,
        backing_format: Format,
        backing: &impl Source,
        changes: impl Iterator<Item = Change>,
    ) -> Self {
        let mut overlay = Self {
            backing_name,
            backing_format,
            changes: Vec::new(),
        };
        let mut data = Some(0..0);
        for change in changes {
            if !change.zeros {
                overlay.add(change);
                continue;
            }
            let Range { mut start, end } = change.range;
            while start < end {
                if data.as_ref().is_some_and(|data| data.end <= start) {
                    data = backing.next_data(start);
                }
                let Some(hidden) = data.as_ref().filter(|data| data.start < end) else {
                    break;
                };
                let range = hidden.start.max(start)..hidden.end.min(end);
                start = range.end;
                overlay.add(Change { range, zeros: true });
            }
        }
        overlay
    }

    fn add(&mut self, change: Change) {
        match self.changes.last_mut() {
            Some(last) if last.zeros == change.zeros && last.range.end == change.range.start => {
                last.range.end = change.range.end;
            }
            _ => self.changes.push(change),
        }
    }
}
