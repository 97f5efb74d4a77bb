//! Counts requests. Each worker has counters of its own, so counting shares no cache line.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use super::{Command, RequestError, Zeroing};
use crate::util::lock;

/// Requests that succeeded, by type, and those that failed. A secure erase counts as a discard.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters<T = u64> {
    pub reads: T,
    pub writes: T,
    pub flushes: T,
    pub discards: T,
    pub write_zeroes: T,
    pub read_bytes: T,
    pub written_bytes: T,
    pub discarded_bytes: T,
    pub errors: T,
}

/// Written by one thread at a time.
#[derive(Default)]
#[repr(align(128))]
pub struct WorkerCounters(Counters<AtomicU64>);

impl WorkerCounters {
    #[inline(always)]
    pub fn count(&self, command: Command, result: Result<(), RequestError>) {
        let add = |counter: &AtomicU64, amount: u64| {
            counter.store(counter.load(Relaxed).wrapping_add(amount), Relaxed);
        };
        let worker = &self.0;
        match command {
            _ if result.is_err() => add(&worker.errors, 1),
            Command::Read(data) => {
                add(&worker.reads, 1);
                add(&worker.read_bytes, data.len);
            }
            Command::Write(data) => {
                add(&worker.writes, 1);
                add(&worker.written_bytes, data.len);
            }
            Command::Flush => add(&worker.flushes, 1),
            Command::Zero(Zeroing::WriteZeroes, _) => add(&worker.write_zeroes, 1),
            Command::Zero(_, ranges) => {
                add(&worker.discards, 1);
                for range in ranges.iter() {
                    add(&worker.discarded_bytes, range.end - range.start);
                }
            }
            Command::Identify(_) | Command::Invalid(_) => {}
        }
    }
}

/// The counters of all the workers of one disk.
#[derive(Default)]
pub struct DiskCounters(Mutex<Vec<Arc<WorkerCounters>>>);

impl DiskCounters {
    /// Counters that nobody else writes to. Those of a worker that has ended are continued.
    pub fn for_worker(&self) -> Arc<WorkerCounters> {
        let mut workers = lock(&self.0);
        if let Some(vacant) = workers.iter().find(|worker| Arc::strong_count(worker) == 1) {
            return vacant.clone();
        }
        workers.push_mut(Arc::default()).clone()
    }

    pub fn total(&self) -> Counters {
        let workers = lock(&self.0);
        let sum = |field: fn(&Counters<AtomicU64>) -> &AtomicU64| {
            let values = workers.iter().map(|worker| field(&worker.0).load(Relaxed));
            values.fold(0, u64::wrapping_add)
        };
        Counters {
            reads: sum(|worker| &worker.reads),
            writes: sum(|worker| &worker.writes),
            flushes: sum(|worker| &worker.flushes),
            discards: sum(|worker| &worker.discards),
            write_zeroes: sum(|worker| &worker.write_zeroes),
            read_bytes: sum(|worker| &worker.read_bytes),
            written_bytes: sum(|worker| &worker.written_bytes),
            discarded_bytes: sum(|worker| &worker.discarded_bytes),
            errors: sum(|worker| &worker.errors),
        }
    }
}
