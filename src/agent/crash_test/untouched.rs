//! Remembers the files that the set-up has left and no run has touched, so that they are read once.
//!
//! Any change to a file or to the names in a folder moves its *change time*, which no program can set.
//! That holds only in the kernel that made the change: after a power cut, the disk can have the new
//! bytes and the old time. So a file that one run has touched is forgotten for all later ones.

use std::collections::HashMap;
use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::protocol::steps::Entry;

/// The kernel's clock for files moves at least this often.
pub const TICK: Duration = Duration::from_millis(20);

#[derive(Default)]
pub struct Untouched(HashMap<PathBuf, (Stamp, Entry)>);

/// The inode and the change time.
type Stamp = (u64, i64, i64);

fn stamp_of(file: &Metadata) -> Stamp {
    (file.ino(), file.ctime(), file.ctime_nsec())
}

impl Untouched {
    pub fn add(&mut self, path: &Path, file: &Metadata, entry: &Entry) {
        // A filesystem that keeps only seconds would miss a change within one.
        if file.ctime_nsec() != 0 {
            self.0.insert(path.into(), (stamp_of(file), entry.clone()));
        }
    }

    /// What was listed for `path`, if `file` is still that.
    pub fn get(&self, path: &Path, file: &Metadata) -> Option<&Entry> {
        let (stamp, entry) = self.0.get(path)?;
        (*stamp == stamp_of(file)).then_some(entry)
    }
}
