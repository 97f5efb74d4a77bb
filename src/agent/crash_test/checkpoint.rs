//! Keeps ext4's journal short, so that a late state of a long run mounts as fast as an early one.
//!
//! A *checkpoint* writes all that the journal holds to its proper places, as the kernel does by itself
//! sooner or later. It also commits, and waits for data that is on its way. So it is made only while
//! the workload has nothing unsynced, and then it changes no file in any state.

use std::collections::HashSet;

use crate::protocol::trace::{Call, CallKind, folder_of};

const SYNCS_BETWEEN: usize = 16;

#[derive(Default)]
pub struct Checkpoints {
    syncs_since_last: usize,
    /// The inodes with unsynced data, and those with unsynced attributes.
    data: HashSet<u64>,
    attributes: HashSet<u64>,
    folders: HashSet<String>,
    /// Files may change without a call, so none is known to be synced.
    is_blind: bool,
}

impl Checkpoints {
    /// Takes in a call that has ended, and tells whether to make a checkpoint now.
    pub fn is_due_after(&mut self, call: &Call) -> bool {
        match call.operation {
            CallKind::Map | CallKind::Opaque => self.is_blind = true,
            _ if call.error != 0 => {}
            CallKind::Write if call.is_synced => return self.count_sync(),
            CallKind::Write | CallKind::Truncate | CallKind::Allocate => {
                self.data.insert(call.inode);
            }
            CallKind::Attributes => drop(self.attributes.insert(call.inode)),
            CallKind::Create | CallKind::Rename | CallKind::Link | CallKind::Remove => {
                self.folders.insert(folder_of(call.new_path()).to_owned());
            }
            CallKind::Sync => {
                self.data.remove(&call.inode);
                self.folders.remove(&call.path);
                if call.name == "fsync" {
                    self.attributes.remove(&call.inode);
                }
                return self.count_sync();
            }
            CallKind::SyncAll => {
                (self.data, self.attributes, self.folders) = Default::default();
                return self.count_sync();
            }
            CallKind::WriteBack => {}
        }
        false
    }

    fn count_sync(&mut self) -> bool {
        let unsynced = self.data.len() + self.attributes.len() + self.folders.len();
        self.syncs_since_last += 1;
        let is_due = unsynced == 0 && !self.is_blind && self.syncs_since_last >= SYNCS_BETWEEN;
        if is_due {
            self.syncs_since_last = 0;
        }
        is_due
    }
}
