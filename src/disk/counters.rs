//! Counts requests. Each worker has a sheet of its own, so counting shares no cache line.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use super::{Command, Failure, Zeroing};
use crate::store::lock;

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
pub struct Sheet(Counters<AtomicU64>);

impl Sheet {
    #[inline(always)]
    pub fn count(&self, command: Command, result: Result<(), Failure>) {
        let add = |counter: &AtomicU64, amount: u64| {
            counter.store(counter.load(Relaxed).wrapping_add(amount), Relaxed);
        };
        let sheet = &self.0;
        match command {
            _ if result.is_err() => add(&sheet.errors, 1),
            Command::Read(data) => {
                add(&sheet.reads, 1);
                add(&sheet.read_bytes, data.len);
            }
            Command::Write(data) => {
                add(&sheet.writes, 1);
                add(&sheet.written_bytes, data.len);
            }
            Command::Flush => add(&sheet.flushes, 1),
            Command::Zero(Zeroing::WriteZeroes, _) => add(&sheet.write_zeroes, 1),
            Command::Zero(_, ranges) => {
                add(&sheet.discards, 1);
                (ranges.iter())
                    .for_each(|range| add(&sheet.discarded_bytes, range.end - range.start));
            }
            Command::Identify(_) | Command::Invalid(_) => {}
        }
    }
}

/// All the sheets of one disk.
#[derive(Default)]
pub struct Ledger(Mutex<Vec<Arc<Sheet>>>);

impl Ledger {
    /// A sheet that nobody else writes to. One that was dropped is continued.
    pub fn sheet(&self) -> Arc<Sheet> {
        let mut sheets = lock(&self.0);
        if let Some(vacant) = sheets.iter().find(|sheet| Arc::strong_count(sheet) == 1) {
            return vacant.clone();
        }
        sheets.push_mut(Arc::default()).clone()
    }

    pub fn total(&self) -> Counters {
        let sheets = lock(&self.0);
        let sum = |field: fn(&Counters<AtomicU64>) -> &AtomicU64| {
            let values = sheets.iter().map(|sheet| field(&sheet.0).load(Relaxed));
            values.fold(0, u64::wrapping_add)
        };
        Counters {
            reads: sum(|sheet| &sheet.reads),
            writes: sum(|sheet| &sheet.writes),
            flushes: sum(|sheet| &sheet.flushes),
            discards: sum(|sheet| &sheet.discards),
            write_zeroes: sum(|sheet| &sheet.write_zeroes),
            read_bytes: sum(|sheet| &sheet.read_bytes),
            written_bytes: sum(|sheet| &sheet.written_bytes),
            discarded_bytes: sum(|sheet| &sheet.discarded_bytes),
            errors: sum(|sheet| &sheet.errors),
        }
    }
}
