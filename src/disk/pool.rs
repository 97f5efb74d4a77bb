//! The memory that a disk and its forks share, and the disks that a state file brings back.

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use super::{Disk, Error, Settings, Snapshot, host_memory};
use crate::store::{self, Base, Listed, Listing, Prealloc, Store, Volume};
use crate::util::lock;

/// Enough for a record, the tallest path and a few pages.
pub const MIN_MEMORY: u64 = 64 << 10;

#[derive(Default)]
pub struct PoolOptions {
    /// The size that the main disk begins with, in bytes.
    pub size: u64,
    /// By default, three quarters of what the host or cgroup has, or less if that cannot be mapped.
    pub max_memory: Option<u64>,
    pub prealloc: Prealloc,
    pub state: Option<PathBuf>,
    /// The image that shows wherever a disk has not been changed.
    pub base: Option<Arc<dyn Base>>,
    /// What tells the base, or the image that fills the main disk, from any other. A state file
    /// keeps it, and refuses another base.
    pub origin: Option<[u8; 16]>,
}

pub struct Opened {
    pub pool: Arc<Pool>,
    /// The main disk is new and empty.
    pub fresh: bool,
    /// The forks that the state file holds, oldest first.
    pub labels: Vec<Vec<u8>>,
    /// The [`PoolOptions::origin`] that the state file was made with, if it knows one.
    pub origin: Option<[u8; 16]>,
}

/// In bytes, data and index together.
pub struct Memory {
    pub used: u64,
    pub limit: u64,
}

/// A disk that has not been asked for yet.
struct Stored {
    label: Vec<u8>,
    volume: Volume,
    snapshots: Vec<Snapshot>,
}

pub struct Pool {
    store: Arc<Store>,
    /// By id. The main disk has the empty label.
    stored: Mutex<BTreeMap<u64, Stored>>,
}

impl Pool {
    /// Starts no thread, so that a sandbox set up afterwards covers all that come.
    pub fn open(options: &PoolOptions) -> Result<Opened, Error> {
        let max_memory = host_memory::cap(options.max_memory, options.state.is_some());
        if max_memory < MIN_MEMORY {
            return Err(Error::TooLittleMemory);
        }
        let (store, mut volumes) = Store::open(&store::Config {
            size: options.size,
            max_memory,
            prealloc: options.prealloc,
            state: options.state.as_deref(),
            base: options.base.clone(),
            origin: options.origin,
        })?;
        let fresh = volumes.is_empty();
        if fresh {
            let main = Listing::default();
            volumes.push((main.clone(), Volume::blank(&store, &main)?));
        }
        let stored = gather(volumes);
        let forks = stored.values().skip(1);
        let labels = forks.map(|disk| disk.label.clone()).collect();
        let stored = Mutex::new(stored);
        let origin = store.stored_origin();
        let pool = Arc::new(Self { store, stored });
        Ok(Opened {
            pool,
            fresh,
            labels,
            origin,
        })
    }

    /// Starts the thread that frees memory.
    pub fn start_background(&self) -> io::Result<()> {
        self.store.start_background()
    }

    /// Hands out the main disk. There is one, so this is called once.
    pub fn main_disk(&self, settings: Settings) -> Arc<Disk> {
        self.take(&[], settings)
            .expect("one call for the main disk")
    }

    /// Hands out a fork named in [`Opened::labels`].
    pub fn reopen_fork(&self, label: &[u8], settings: Settings) -> Result<Arc<Disk>, Error> {
        let read_only = false;
        let disk = self.take(
            label,
            Settings {
                read_only,
                ..settings
            },
        );
        disk.ok_or_else(|| Error::NoFork(String::from_utf8_lossy(label).into()))
    }

    fn take(&self, label: &[u8], settings: Settings) -> Option<Arc<Disk>> {
        let mut stored = lock(&self.stored);
        let (&id, _) = stored.iter().find(|(_, disk)| disk.label == label)?;
        let Stored {
            volume, snapshots, ..
        } = stored.remove(&id)?;
        Some(Disk::new(self.store.clone(), volume, snapshots, settings))
    }

    /// Declares the main disk complete. Until then, a restart begins again from nothing.
    pub fn mark_ready(&self) {
        self.store.mark_ready();
    }

    pub fn memory(&self) -> Memory {
        Memory {
            used: self.store.used(),
            limit: self.store.reachable_limit(),
        }
    }
}

/// Sorts `volumes`, oldest first, into disks with their snapshots.
fn gather(volumes: Vec<Listed>) -> BTreeMap<u64, Stored> {
    let mut disks = BTreeMap::new();
    for (Listing { owner, name }, volume) in volumes {
        if owner == 0 {
            let (label, snapshots) = (name, Vec::new());
            disks.insert(
                volume.id(),
                Stored {
                    label,
                    volume,
                    snapshots,
                },
            );
        } else if let Some(disk) = disks.get_mut(&owner) {
            let name = String::from_utf8_lossy(&name).into();
            disk.snapshots.push(Snapshot { name, volume });
        } else {
            // The process ended halfway through removing a fork.
            volume.unlist();
        }
    }
    disks
}
