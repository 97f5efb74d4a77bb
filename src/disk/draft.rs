//! Contents that are built beside a disk, to take the place of its own at one instant.

use std::ops::Range;
use std::sync::Arc;

use super::bytes::{write_bytes, zero_bytes};
use super::{Disk, Error};
use crate::store::{Handle, Store};

/// It lies in the disk's store, and counts towards the memory cap until it is dropped.
pub struct Draft {
    store: Arc<Store>,
    handle: Handle,
}

impl Draft {
    /// `bytes` must end within the disk.
    pub fn write_at(&self, offset: u64, bytes: &[u8]) -> Result<(), Error> {
        let write = || write_bytes(&self.handle, offset, bytes);
        Ok(self.store.with_room(write)?)
    }

    pub fn zero(&self, range: Range<u64>) -> Result<(), Error> {
        let zero = || zero_bytes(&self.handle, range.clone());
        Ok(self.store.with_room(zero)?)
    }
}

impl Disk {
    /// A draft that begins as a copy of this instant.
    pub fn draft(&self) -> Draft {
        Draft {
            store: self.store.clone(),
            handle: Arc::new(self.volume.scratch_copy()).handle(),
        }
    }

    /// Makes the disk hold what `draft` holds. They share the pages, so the size does not matter.
    pub fn replace_contents(&self, draft: &Draft) -> Result<(), Error> {
        self.with_hooks(|hooks| hooks.roll_back(&self.volume, draft.handle.volume()))
    }
}
