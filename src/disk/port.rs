//! A worker's way into a disk: one batch of commands in, one result for each out.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::time::Instant;

use super::counters::WorkerCounters;
use super::transfer::Transfer;
use super::{Command, Disk, GuestBytes, RequestError};
use crate::store::{Full, Handle, PAGE_SIZE, RecentPages};
use crate::util::lock;

/// Where a batch comes from.
#[derive(Clone, Copy, Default)]
pub struct Origin {
    pub queue: u16,
    /// The guest sends no flushes, so every write must be durable at once.
    pub write_through: bool,
}

pub struct Port {
    pub(super) disk: Arc<Disk>,
    pub(super) handle: Handle,
    recent: RecentPages,
    counters: Arc<WorkerCounters>,
}

impl Port {
    pub fn new(disk: Arc<Disk>) -> Self {
        Self {
            handle: disk.volume.handle(),
            recent: RecentPages::default(),
            counters: disk.counters.for_worker(),
            disk,
        }
    }

    /// Starts the tree walks for the byte `offsets` of commands to come, so their misses overlap.
    #[inline]
    pub fn prefetch(&self, offsets: impl Iterator<Item = u64>) {
        self.handle
            .access()
            .prefetch(offsets.map(|offset| offset / PAGE_SIZE as u64));
    }

    /// Carries out `commands` in order, and appends their results to `results`.
    #[inline]
    pub fn execute<'a>(
        &mut self,
        origin: Origin,
        commands: impl ExactSizeIterator<Item = Command<'a>> + Clone,
        memory: &impl GuestBytes,
        results: &mut Vec<Result<(), RequestError>>,
    ) {
        let before = results.len();
        self.execute_plainly(commands.clone(), memory, results);
        let done = results.len() - before;
        if done < commands.len() {
            self.execute_slowly(origin, commands.skip(done), memory, results);
        }
    }

    #[cold]
    fn execute_slowly<'a>(
        &mut self,
        origin: Origin,
        commands: impl Iterator<Item = Command<'a>>,
        memory: &impl GuestBytes,
        results: &mut Vec<Result<(), RequestError>>,
    ) {
        for command in commands {
            let disk = self.disk.clone();
            let result = lock(&disk.hooks).execute(self, origin, command, memory);
            self.counters.count(command, result);
            results.push(result);
        }
    }

    /// The fast path. It stops where a command needs a hook or finds the memory full.
    #[inline]
    fn execute_plainly<'a>(
        &mut self,
        commands: impl Iterator<Item = Command<'a>>,
        memory: &impl GuestBytes,
        results: &mut Vec<Result<(), RequestError>>,
    ) {
        let mut transfer = Transfer::begin(&self.handle, &mut self.recent, memory);
        // Read inside the batch: whoever sets a hook then waits for the batches that missed it.
        if self.disk.hooked.load(Acquire) {
            return;
        }
        for command in commands {
            let result = self.disk.check(command);
            if result.is_ok() && transfer.apply(&self.disk, command).is_err() {
                return;
            }
            self.counters.count(command, result);
            results.push(result);
        }
    }

    /// Carries out one checked command, and waits for freed pages if it needs them.
    pub(super) fn apply(&mut self, command: Command, memory: &impl GuestBytes) -> Result<(), Full> {
        self.disk.store.with_room(|| {
            Transfer::begin(&self.handle, &mut self.recent, memory).apply(&self.disk, command)
        })
    }

    /// Zero while no fault rule delays requests. When it changes, [`Self::admit`] must be asked anew.
    #[inline]
    pub fn pacing(&self) -> u64 {
        self.disk.pacing.load(Relaxed)
    }

    /// When the fault rules let `command`, which has just arrived, be carried out.
    pub fn admit(&self, command: Command) -> Instant {
        lock(&self.disk.hooks).faults.admit(command, Instant::now())
    }
}
