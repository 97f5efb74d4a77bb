//! What the kernel is made to do after each of the workload's calls.
//!
//! The kernel may write any dirty page and commit its journal whenever it likes. A schedule
//! makes those choices for it, so it adds no behaviour that a real machine cannot show.

use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::io;
use std::ops::Range;

use super::decode::Call;
use super::slow_disk::SlowDisk;
use super::{sys, tree};

const PAGE_SIZE: u64 = 4096;
const WHOLE_FILE: Range<u64> = 0..0;
/// Mapped files are kept open, so their number is bounded.
const MAX_MAPPED_FILES: usize = 256;

/// The writes that extend a file and those that overwrite it are two streams, which the kernel
/// may write back in either order. The number of a stream is twice its file's, plus one if it
/// overwrites.
fn stream(file: u64, overwrites: bool) -> u64 {
    2 * file + u64::from(overwrites)
}

pub struct Schedule {
    writes_back: bool,
    commits: bool,
    /// The streams that are not written back.
    late: HashSet<u64>,
    /// Those of them that hold unsynced data.
    dirty_and_late: HashSet<u64>,
    pub slow_disk: Option<SlowDisk>,
    /// Files that can change without a call, by their numbers.
    mapped: HashMap<u64, File>,
    top: File,
    is_btrfs: bool,
}

impl Schedule {
    /// `words` is any of `write-back`, `commit`, `slow` and the numbers of late streams.
    pub fn new(words: &str, filesystem: &str) -> io::Result<Self> {
        let has = |wanted| words.split(',').any(|word| word == wanted);
        let slow_disk = has("slow").then(SlowDisk::new);
        Ok(Self {
            writes_back: has("write-back"),
            commits: has("commit"),
            late: words.split(',').flat_map(str::parse).collect(),
            dirty_and_late: HashSet::new(),
            slow_disk: slow_disk.transpose()?,
            mapped: HashMap::new(),
            top: File::open(super::top())?,
            is_btrfs: filesystem == "btrfs",
        })
    }

    /// Opens the file of a call, if `after` will need it. Closing a file can start its
    /// write-back, so no other schedule opens it.
    pub fn open(&self, call: &Call) -> Option<File> {
        let is_needed = self.writes_back && matches!(call.operation, "write" | "map");
        File::open(call.handle.as_ref().filter(|_| is_needed)?).ok()
    }

    /// Acts on a call that has ended. `number` and `file` are its file.
    pub fn after(&mut self, call: &Call, number: u64, file: Option<File>) -> io::Result<()> {
        let own_stream = stream(number, call.overwrites || call.operation == "map");
        let is_late = self.late.contains(&own_stream);
        match call.operation {
            "write" | "map" if is_late && !call.is_synced => {
                self.dirty_and_late.insert(own_stream);
            }
            "sync" => self.dirty_and_late.retain(|late| late / 2 != number),
            "sync-all" => self.dirty_and_late.clear(),
            _ => {}
        }
        let only_dirties = call.operation == "write" && !call.is_direct;
        if matches!(call.operation, "sync" | "sync-all")
            || (only_dirties && (is_late || !self.writes_back))
        {
            // The journal has nothing that the last commit lacked.
            return Ok(());
        }
        self.disturb(|schedule| {
            match (call.operation, file) {
                ("write", Some(file)) if !is_late => {
                    schedule.write_back_in_parts(&file, call.offset..call.offset + call.bytes)?;
                }
                ("map", Some(file)) if !is_late && schedule.mapped.len() < MAX_MAPPED_FILES => {
                    schedule.mapped.insert(number, file);
                }
                ("opaque", _) if schedule.writes_back => schedule.sync()?,
                _ => {}
            }
            Ok(())
        })
    }

    /// Does what is due at any moment, such as before a sync or at the workload's end: mapped
    /// files may have changed since the last call.
    pub fn between_calls(&mut self) -> io::Result<()> {
        if self.mapped.is_empty() {
            return Ok(());
        }
        self.disturb(|_| Ok(()))
    }

    /// Lets all the data that is still dirty or held go to the disk.
    pub fn finish(&mut self) -> io::Result<()> {
        self.slow_disk = None;
        // A sync starts a commit while its data is on the way, and either could be first.
        tree::walk(super::top(), |path, metadata| {
            if metadata.is_file() {
                sys::write_back(&File::open(path)?, WHOLE_FILE, true)?;
            }
            Ok(())
        })?;
        self.sync()
    }

    fn sync(&self) -> io::Result<()> {
        crate::sys::sync_filesystem(&self.top)
    }

    fn disturb(&mut self, first: impl FnOnce(&mut Self) -> io::Result<()>) -> io::Result<()> {
        if let Some(slow_disk) = &self.slow_disk {
            slow_disk.call_begins(false)?;
        }
        first(self)?;
        for file in self.mapped.values() {
            sys::write_back(file, WHOLE_FILE, self.slow_disk.is_none())?;
        }
        // While no late stream is dirty, a commit would repeat the schedule that has none.
        if self.commits && (self.late.is_empty() || !self.dirty_and_late.is_empty()) {
            self.commit()?;
        }
        self.slow_disk.as_ref().map_or(Ok(()), SlowDisk::call_ends)
    }

    /// One write is not atomic either: a commit can come when only its first pages are written.
    fn write_back_in_parts(&self, file: &File, range: Range<u64>) -> io::Result<()> {
        let waits = self.slow_disk.is_none();
        let middle = range.start.midpoint(range.end) / PAGE_SIZE * PAGE_SIZE;
        let middle = middle.max((range.start + 1).next_multiple_of(PAGE_SIZE));
        if self.commits && waits && self.late.is_empty() && middle < range.end {
            sys::write_back(file, range.start..middle, waits)?;
            self.commit()?;
        }
        sys::write_back(file, range, waits)
    }

    /// Commits the journal as its timer would: names and sizes become durable, dirty pages do not.
    fn commit(&self) -> io::Result<()> {
        if self.is_btrfs {
            return sys::commit_btrfs(&self.top);
        }
        // An fsync commits the journal up to the inode's last change, so that is made the newest.
        self.top
            .set_permissions(self.top.metadata()?.permissions())?;
        self.top.sync_all()
    }
}
