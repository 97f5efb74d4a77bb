//! Stops a thread just before it stores to a mapped file, so that a store has a place among the
//! calls.
//!
//! A store to a page that has been written back is a page fault, and the kernel can signal those.
//! So the pages of one store are written back when the next store or call comes.

use std::collections::HashSet;
use std::fs::{self, File};
use std::ops::Range;

use super::decode::Decoded;
use super::paths::Namer;
use crate::protocol::changes::PAGE;
use crate::sys::{self, Pid};

/// After so many stores with no call between them, the rest are seen together at the next call.
const MAX_STORES_IN_A_ROW: u64 = 256;
/// Faults in the workload's other memory stop it too. After so many, none does any more.
const MAX_OTHER_FAULTS: u64 = 20_000;

#[derive(Default)]
pub struct Stores {
    /// Where any process has mapped a file of the folder for writing.
    addresses: Vec<Range<u64>>,
    threads: HashSet<Pid>,
    traps: Vec<File>,
    other_faults: u64,
    in_a_row: u64,
    under_way: Option<Store>,
}

/// Stores to pages that follow each other.
pub struct Store {
    pub decoded: Decoded,
    pub file: File,
}

impl Stores {
    /// `thread` has mapped a file. A kernel without `perf_event_open` shows no faults.
    pub fn watch(&mut self, thread: Pid, addresses: Range<u64>) {
        self.addresses.push(addresses);
        let siblings = fs::read_dir(format!("/proc/{thread}/task")).into_iter();
        for sibling in siblings.flatten().flatten() {
            if let Ok(sibling) = sibling.file_name().to_string_lossy().parse()
                && self.other_faults < MAX_OTHER_FAULTS
                && self.threads.insert(sibling)
            {
                self.traps.extend(sys::trap_page_faults(sibling));
            }
        }
    }

    /// The thread runs another program, which has no trap.
    pub fn forget(&mut self, thread: Pid) {
        self.threads.remove(&thread);
    }

    /// The store that a fault begins, unless it belongs to the one under way.
    pub fn store_at(&mut self, namer: &mut Namer, thread: Pid, address: u64) -> Option<Store> {
        if !self.addresses.iter().any(|one| one.contains(&address)) {
            self.other_faults += 1;
            if self.other_faults == MAX_OTHER_FAULTS {
                self.traps.clear();
            }
            return None;
        }
        let is_followed = self.in_a_row < MAX_STORES_IN_A_ROW;
        let decoded = is_followed.then(|| Decoded::store(namer, thread, address))??;
        if let Some(Store { decoded: last, .. }) = &mut self.under_way
            && let (last, new) = (&mut last.call, &decoded.call)
            && last.path == new.path
            && (last.offset..=last.offset + last.bytes).contains(&new.offset)
        {
            last.bytes = last.bytes.max(new.offset + PAGE - last.offset);
            return None;
        }
        self.in_a_row += 1;
        let file = File::open(decoded.link.as_ref()?).ok()?;
        Some(Store { decoded, file })
    }

    pub fn begin(&mut self, store: Store) {
        self.under_way = Some(store);
    }

    /// Ends the store under way, and returns it. Its pages are then to be written back.
    pub fn end(&mut self, is_at_call: bool) -> Option<Store> {
        if is_at_call {
            self.in_a_row = 0;
        }
        self.under_way.take()
    }
}
