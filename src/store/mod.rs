//! The store: sparse copy-on-write radix trees of 4 KiB pages. It knows nothing of virtio.
//!
//! | file | job |
//! |---|---|
//! | `tree` | find, write and drop pages; share a root |
//! | `batch_lock` | let rare operations wait until every worker is between two batches |
//! | `volume` | a tree and its batch locks: what the layers above hold |
//! | `arena`, `free` | the pages, their reference counts and the memory cap |
//! | `reclaim` | free dropped pages and give them to the kernel, off the request path |
//! | `catalog`, `state`, `recover` | find the trees again in a state file |
//! | `copy` | gather copies, and choose how to do them |
//! | `mapping` | all the `unsafe`: `mmap` behind a checked interface |

mod arena;
mod batch_lock;
mod catalog;
mod copy;
mod free;
mod mapping;
mod reclaim;
mod recover;
mod state;
mod sync;
mod tree;
mod volume;

#[cfg(test)]
mod tests;

use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use arena::Arena;
pub use arena::{Full, PAGE_SIZE};
pub use catalog::{Listing, MAX_NAME};
pub use copy::{Copier, RecentPages};
use mapping::Mapping;
use reclaim::Reclaimer;
pub use state::StateError;
use state::StateFile;
pub use tree::{Need, Tally};
pub use volume::{Access, Handle, Volume};

/// Why a store could not be opened or a volume not be made.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot reserve memory for the disk: {0}")]
    Reserve(#[from] io::Error),
    #[error(transparent)]
    State(#[from] StateError),
    #[error(transparent)]
    Full(#[from] Full),
    #[error("there are already {} snapshots and forks", catalog::SLOTS - 1)]
    TooMany,
}

/// What a store is made of.
pub struct Config<'a> {
    /// The size of every listed volume, in bytes.
    pub size: u64,
    /// The cap on data and index together, in bytes.
    pub max_memory: u64,
    /// Take the memory for one full volume now, and never give it back.
    pub prealloc: bool,
    /// Keep the arena in this file.
    pub state: Option<&'a Path>,
}

/// A volume, and what it is found by.
pub type Listed = (Listing, Volume);

/// One arena and all the volumes in it.
pub struct Store {
    arena: Arc<Arena>,
    catalog: catalog::Catalog,
    reclaimer: Reclaimer,
    state: Option<StateFile>,
    size: u64,
}

impl Store {
    /// Opens a store, with the volumes that its state file lists, oldest first.
    pub fn open(config: &Config) -> Result<(Arc<Self>, Vec<Listed>), Error> {
        let limit = (config.max_memory / PAGE_SIZE as u64).min(arena::MAX_PAGES);
        let bytes = (limit + u64::from(catalog::FIRST_FREE_PAGE)) * PAGE_SIZE as u64;
        let state = config
            .state
            .map(|path| StateFile::open(path, config.size, bytes))
            .transpose()?;
        let mapping = match &state {
            Some(state) => state.map()?,
            None => Mapping::anonymous(bytes as usize)?.with_huge_pages(),
        };
        let mut arena = Arena::new(mapping, catalog::FIRST_FREE_PAGE, limit)?;
        let records = match &state {
            Some(state) if state.is_ready() => recover::recover(&mut arena, state, config.size)?,
            _ => Vec::new(),
        };
        if let Some(state) = &state {
            state.grow()?;
        }
        if config.prealloc {
            arena.preallocate(tree::pages_when_full(config.size) + 1)?;
        }
        let arena = Arc::new(arena);
        let store = Arc::new(Self {
            catalog: catalog::Catalog::new(&records),
            reclaimer: Reclaimer::new(arena.clone()),
            arena,
            state,
            size: config.size,
        });
        let adopt = |(record, listing)| (listing, Volume::adopt(&store, record));
        let volumes = records.into_iter().map(adopt).collect();
        Ok((store, volumes))
    }

    /// Starts the thread that frees memory.
    pub fn start_background(&self) -> io::Result<()> {
        self.reclaimer.start()
    }

    /// The size of every listed volume, in bytes.
    #[inline]
    pub fn size(&self) -> u64 {
        self.size
    }

    /// Declares the contents complete. Until then, a restart begins again from nothing.
    pub fn mark_ready(&self) {
        if let Some(state) = &self.state {
            state.mark_ready();
        }
    }

    /// Frees now what the background would free soon. The caller must hold no [`Access`].
    pub fn collect(&self) {
        self.reclaimer.collect_all();
    }

    /// Runs `attempt`, and if it fails, once more after [`Self::collect`].
    pub fn with_room<T, E>(&self, mut attempt: impl FnMut() -> Result<T, E>) -> Result<T, E> {
        attempt().or_else(|_| {
            self.collect();
            attempt()
        })
    }

    /// The bytes that data and index take. The caller must hold no [`Access`].
    pub fn used(&self) -> u64 {
        self.collect();
        self.arena.used() * PAGE_SIZE as u64
    }

    /// The cap on [`Self::used`].
    pub fn limit(&self) -> u64 {
        self.arena.limit() * PAGE_SIZE as u64
    }

    /// Where the arena lies in this process.
    pub fn addresses(&self) -> Range<usize> {
        self.arena.addresses()
    }
}
