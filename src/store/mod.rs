//! The store: sparse copy-on-write radix trees of 4 KiB pages. It knows nothing of virtio.
//!
//! | file | job |
//! |---|---|
//! | `tree` | find, write and drop pages; share a root |
//! | `batch_lock` | let rare operations wait until every worker is between two batches |
//! | `volume`, `access` | a tree and its batch locks, and one batch: what the layers above hold |
//! | `resize` | change a volume's size |
//! | `base` | the image that shows where a tree is absent |
//! | `arena`, `allocator`, `free` | the pages, their reference counts and the memory cap |
//! | `reclaim`, `cooling` | free dropped pages and give them to the kernel, off the request path |
//! | `catalog`, `state`, `header`, `recover` | find the trees again in a state file |
//! | `copy` | gather copies, and choose how to do them |
//! | `mapping` | all the `unsafe`: `mmap` behind a checked interface |

mod access;
mod allocator;
mod arena;
mod base;
mod batch_lock;
mod catalog;
mod cooling;
mod copy;
mod free;
mod header;
mod mapping;
mod reclaim;
mod recover;
mod resize;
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

pub use access::{Access, Page};
use arena::Arena;
pub use arena::{Full, PAGE_SIZE};
pub use base::{Base, BaseRead};
pub use catalog::{Listing, MAX_NAME};
pub use copy::{Copier, RecentPages};
use mapping::Mapping;
use reclaim::Reclaimer;
pub use resize::MAX_SIZE;
pub use state::StateError;
use state::StateFile;
pub use tree::{Kind, Need, Tally};
pub use volume::{Handle, Volume};

use crate::util::format_size;

/// The start of the arena, which the cap does not cover.
const CATALOG_BYTES: u64 = catalog::FIRST_FREE_PAGE as u64 * PAGE_SIZE as u64;

/// Why a store could not be opened or a volume not be made.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot reserve memory for the disk: {0}; try a lower --max-memory")]
    Reserve(#[from] io::Error),
    #[error("cannot take the memory that --prealloc asks for: {0}")]
    Prealloc(io::Error),
    #[error(
        "--prealloc asks for {}, and the disk may take only {} (see --max-memory)",
        format_size(*.wanted),
        format_size(*.cap)
    )]
    PreallocAboveCap { wanted: u64, cap: u64 },
    #[error(transparent)]
    State(#[from] StateError),
    #[error(transparent)]
    Full(#[from] Full),
    #[error("there are already {} snapshots and forks", catalog::SLOTS - 1)]
    TooMany,
}

/// How much memory a store takes at its start. If it takes any, it never gives memory back.
#[derive(Clone, Copy, Debug, Default)]
pub enum Prealloc {
    #[default]
    Nothing,
    /// What one full volume needs, or as much as the cap allows.
    OneVolume,
    /// What so many bytes of data need, with their index.
    Bytes(u64),
}

/// What a store is made of.
pub struct Config<'a> {
    /// The size that the first volume begins with, in bytes.
    pub size: u64,
    /// The cap on data and index together, in bytes.
    pub max_memory: u64,
    pub prealloc: Prealloc,
    /// Keep the arena in this file.
    pub state: Option<&'a Path>,
    pub base: Option<Arc<dyn Base>>,
    /// What tells the base, or the image that the first volume is filled from, from any other.
    pub origin: Option<[u8; 16]>,
}

/// A volume, and what it is found by.
pub type Listed = (Listing, Volume);

/// One arena and all the volumes in it.
pub struct Store {
    arena: Arc<Arena>,
    catalog: catalog::Catalog,
    reclaimer: Reclaimer,
    state: Option<StateFile>,
    base: Option<Arc<dyn Base>>,
    first_size: u64,
}

impl Store {
    /// Opens a store, with the volumes that its state file lists, oldest first.
    pub fn open(config: &Config) -> Result<(Arc<Self>, Vec<Listed>), Error> {
        let preallocated = match (config.prealloc, config.max_memory) {
            (Prealloc::Nothing, _) => 0,
            (Prealloc::OneVolume, _) => config.size,
            (Prealloc::Bytes(wanted), cap) if wanted > cap => {
                return Err(Error::PreallocAboveCap { wanted, cap });
            }
            (Prealloc::Bytes(wanted), _) => wanted,
        };
        let limit = (config.max_memory / PAGE_SIZE as u64).min(arena::MAX_PAGES);
        let bytes = limit * PAGE_SIZE as u64 + CATALOG_BYTES;
        let state = config
            .state
            .map(|path| StateFile::open(path, config, bytes))
            .transpose()?;
        let mapping = match &state {
            Some(state) => state.map()?,
            None => Mapping::anonymous(bytes as usize)?.with_huge_pages(),
        };
        let mut arena = Arena::new(mapping, catalog::FIRST_FREE_PAGE, limit)?;
        let entries = match &state {
            Some(state) if state.is_ready() => recover::recover(&mut arena, state, config)?,
            _ => Vec::new(),
        };
        if let Some(state) = &state {
            state.grow()?;
        }
        if preallocated > 0 {
            let pages = tree::pages_when_full(preallocated) + 1;
            arena.preallocate(pages).map_err(Error::Prealloc)?;
        }
        if let Some(space) = state.as_ref().and_then(StateFile::space) {
            arena.fit_filesystem(space.total.saturating_sub(CATALOG_BYTES) / PAGE_SIZE as u64);
        }
        let arena = Arc::new(arena);
        let store = Arc::new(Self {
            catalog: catalog::Catalog::new(&entries),
            reclaimer: Reclaimer::new(arena.clone()),
            arena,
            first_size: state.as_ref().map_or(config.size, StateFile::first_size),
            state,
            base: config.base.clone(),
        });
        let adopt = |(entry, listing)| (listing, Volume::adopt(&store, entry));
        let volumes = entries.into_iter().map(adopt).collect();
        Ok((store, volumes))
    }

    /// Whether the host's limits leave this process `bytes` of address space for an arena.
    pub fn would_fit(bytes: u64, in_state_file: bool) -> bool {
        Mapping::would_fit(bytes as usize, !in_state_file)
    }

    /// Starts the thread that frees memory.
    pub fn start_background(&self) -> io::Result<()> {
        self.reclaimer.start()
    }

    /// The size that the first volume began with. No listed volume is smaller.
    pub fn first_size(&self) -> u64 {
        self.first_size
    }

    pub fn base(&self) -> Option<&Arc<dyn Base>> {
        self.base.as_ref()
    }

    /// The [`Config::origin`] that the state file was made with, if it knows one.
    pub fn stored_origin(&self) -> Option<[u8; 16]> {
        self.state.as_ref()?.origin()
    }

    /// Declares the contents complete. Until then, a restart begins again from nothing.
    pub fn mark_ready(&self) {
        if let Some(state) = &self.state {
            state.mark_ready();
        }
    }

    fn mark_resized(&self) {
        if let Some(state) = &self.state {
            state.mark_resized();
        }
    }

    /// Frees now what the background would free soon. The caller must hold no [`Access`].
    pub fn settle(&self) {
        self.reclaimer.collect_retired();
    }

    /// As [`Self::settle`], and takes back the workers' spare pages, which pauses every volume.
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
        self.settle();
        self.arena.used() * PAGE_SIZE as u64
    }

    /// The cap on [`Self::used`].
    pub fn limit(&self) -> u64 {
        self.arena.limit() * PAGE_SIZE as u64
    }

    /// What [`Self::used`] can reach now: the cap, or less if other files fill the state file's
    /// filesystem.
    pub fn reachable_limit(&self) -> u64 {
        let space = self.state.as_ref().and_then(StateFile::space);
        let room = space.map_or(u64::MAX, |space| space.ours.saturating_sub(CATALOG_BYTES));
        self.limit().min(room)
    }

    /// Where the arena lies in this process.
    pub fn addresses(&self) -> Range<usize> {
        self.arena.addresses()
    }
}
