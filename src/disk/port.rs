//! A worker's way into a disk: one batch of commands in, one result for each out.

use std::sync::Arc;
use std::sync::atomic::Ordering::Acquire;

use super::counters::WorkerCounters;
use super::edges::Edges;
use super::hooks::Summary;
use super::transfer::{BaseReads, Stall, Transfer};
use super::{Command, Disk, GuestBytes, RequestError};
use crate::store::{Copier, Full, Handle, PAGE_SIZE, RecentPages};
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
    pub(super) hooks: Summary,
    /// See [`Self::set_waited_for`] and [`Self::complete`].
    pub(super) waited_for: Vec<u64>,
    pub(super) executed_before: u64,
    pub(super) recent: RecentPages,
    edges: Edges,
    counters: Arc<WorkerCounters>,
}

impl Port {
    pub fn new(disk: Arc<Disk>) -> Self {
        let hooks = lock(&disk.hooks).summary.clone();
        Self {
            hooks,
            waited_for: Vec::new(),
            executed_before: 0,
            handle: disk.volume.handle(),
            recent: RecentPages::default(),
            edges: Edges::default(),
            counters: disk.counters.for_worker(),
            disk,
        }
    }

    /// Starts the tree walks for the byte `offsets` of commands to come, so their misses overlap.
    #[inline]
    pub fn prefetch(&self, offsets: impl Iterator<Item = u64>) {
        let indexes = offsets.map(|offset| offset / PAGE_SIZE as u64);
        self.handle.access().prefetch(indexes);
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
        if self.hooks.ignores(commands.clone()) {
            // A command that finds the memory full is left to the hooks, which may know a remedy.
            let version = Some(self.hooks.version);
            let _ = self.apply_until_full(commands.clone(), memory, results, version);
        }
        let done = results.len() - before;
        for (&result, command) in results[before..].iter().zip(commands.clone()) {
            self.count(command, result);
        }
        if done < commands.len() {
            self.execute_hooked(origin, commands, done, memory, results);
        }
        self.waited_for.clear();
        self.edges.clear();
    }

    #[inline(always)]
    pub(super) fn count(&self, command: Command, result: Result<(), RequestError>) {
        self.counters.count(command, result);
    }

    /// Checks and carries out `commands` whatever the hooks, and appends a result for each. It
    /// waits for freed pages if it needs them, and counts nothing.
    pub(super) fn apply_all<'a>(
        &mut self,
        commands: impl Iterator<Item = Command<'a>> + Clone,
        memory: &impl GuestBytes,
        results: &mut Vec<Result<(), RequestError>>,
    ) {
        let (before, mut collected_at) = (results.len(), None);
        loop {
            let rest = commands.clone().skip(results.len() - before);
            let Err(full) = self.apply_until_full(rest, memory, results, None) else {
                return;
            };
            if collected_at.replace(results.len()) == Some(results.len()) {
                results.push(Err(full.into()));
            } else {
                self.disk.store.collect();
            }
        }
    }

    /// Reads the pages of the base that `command` changes only in part, so that carrying it out
    /// later in this [`Self::execute`] does not wait for the base.
    pub(super) fn fetch_edges(&mut self, command: Command) -> Result<(), RequestError> {
        match command {
            Command::Write(_) | Command::Zero(..) => {
                self.edges.fetch(&self.handle, command.ranges())
            }
            _ => Ok(()),
        }
    }

    /// Runs one batch, or more if the base must be read in between. Given the version of the hooks
    /// that let `commands` pass, it stops where they have changed.
    #[inline]
    pub(super) fn apply_until_full<'a>(
        &mut self,
        commands: impl Iterator<Item = Command<'a>> + Clone,
        memory: &impl GuestBytes,
        results: &mut Vec<Result<(), RequestError>>,
        hooks_version: Option<u64>,
    ) -> Result<(), Full> {
        let before = results.len();
        loop {
            let rest = commands.clone().skip(results.len() - before);
            match self.batch(rest, memory, results, hooks_version) {
                Ok(()) => return Ok(()),
                Err((_, Stall::Full(full))) => return Err(full),
                Err((command, Stall::Edges)) => {
                    if let Err(error) = self.fetch_edges(command) {
                        results.push(Err(error));
                    }
                }
            }
        }
    }

    /// Carries out commands until one stalls, which it returns.
    #[inline]
    fn batch<'a>(
        &mut self,
        commands: impl Iterator<Item = Command<'a>>,
        memory: &impl GuestBytes,
        results: &mut Vec<Result<(), RequestError>>,
        hooks_version: Option<u64>,
    ) -> Result<(), (Command<'a>, Stall)> {
        let mut base_reads = BaseReads::default();
        let mut transfer = Transfer {
            access: self.handle.access(),
            copier: Copier::new(&mut self.recent),
            edges: &self.edges,
            base_reads: &mut base_reads,
            memory,
        };
        // Read inside the batch: whoever sets a hook then waits for the batches that missed it.
        if hooks_version.is_some_and(|seen| seen != self.disk.hooks_version.load(Acquire)) {
            return Ok(());
        }
        let mut outcome = Ok(());
        for command in commands {
            let result = self.disk.check(command);
            if result.is_ok()
                && let Err(stall) = transfer.apply(&self.disk, command, results.len())
            {
                outcome = Err((command, stall));
                break;
            }
            results.push(result);
        }
        drop(transfer);
        if !base_reads.reads.is_empty() {
            self.read_base(&mut base_reads, results);
        }
        outcome
    }

    fn read_base(&self, base_reads: &mut BaseReads, results: &mut [Result<(), RequestError>]) {
        if let Some(base) = self.disk.base() {
            base.read(&mut base_reads.reads);
        }
        for (read, &number) in base_reads.reads.iter().zip(&base_reads.commands) {
            if read.failed {
                results[number] = Err(RequestError::Base);
            }
        }
    }
}
