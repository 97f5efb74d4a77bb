//! What the kernel is made to do after each of the workload's calls.
//!
//! The kernel may write any dirty page and commit its journal whenever it likes. A timing makes
//! those choices for it, so it adds no behaviour that a real machine cannot show.

use std::collections::{BTreeMap, HashSet};
use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::PathBuf;

use super::checkpoint::Checkpoints;
use super::decode::Decoded;
use super::listing::walk;
use super::slow_disk::SlowDisk;
use super::untouched::Untouched;
use crate::protocol::steps::Setting;
use crate::protocol::trace::{CallKind, FailingRequest, Timing};
use crate::sys::{self, Pid};
use Timing::{EarlyNames, Failing, InOrder, LateFiles, Model, Undisturbed};

const PAGE_SIZE: u64 = 4096;
const WHOLE_FILE: Range<u64> = 0..0;
/// Mapped files are kept open, so their number is bounded.
const MAX_MAPPED_FILES: usize = 256;

pub struct Disturber {
    timing: Timing,
    /// If the timing holds data back. A kernel may be unable to, and the run then goes without.
    slow_disk: Option<io::Result<SlowDisk>>,
    /// The late streams that hold unsynced data.
    dirty_and_late: HashSet<u64>,
    /// Files that can change without a call, by their inodes.
    mapped: BTreeMap<u64, File>,
    /// The workload changes the folder in ways that no call shows.
    has_unseen_calls: bool,
    /// Only where they can do no harm.
    checkpoints: Option<Checkpoints>,
    folder: PathBuf,
    top: File,
    is_btrfs: bool,
}

impl Disturber {
    pub fn new(timing: Timing, setting: &Setting, has_unseen_calls: bool) -> io::Result<Self> {
        let holds_data_back = matches!(timing, EarlyNames | Timing::SlowDisk | LateFiles { .. });
        let may_checkpoint = setting.filesystem == "ext4"
            && !has_unseen_calls
            && !matches!(timing, Model | Failing { .. });
        Ok(Self {
            checkpoints: may_checkpoint.then(Checkpoints::default),
            timing,
            slow_disk: holds_data_back.then(SlowDisk::new),
            dirty_and_late: HashSet::new(),
            mapped: BTreeMap::new(),
            has_unseen_calls,
            folder: setting.folder.clone(),
            top: File::open(&setting.folder)?,
            is_btrfs: setting.filesystem == "btrfs",
        })
    }

    /// Does nothing if no data is held back.
    pub fn on_slow_disk(&self, action: impl FnMut(&SlowDisk) -> io::Result<()>) -> io::Result<()> {
        self.slow_disk.iter().flatten().try_for_each(action)
    }

    /// Acts on a call that is about to begin.
    pub fn before(&mut self, thread: Pid, decoded: &Decoded) -> io::Result<()> {
        let call = &decoded.call;
        let syncs = matches!(call.operation, CallKind::Sync | CallKind::SyncAll) || call.is_synced;
        if (syncs || decoded.is_direct) && !self.mapped.is_empty() {
            self.disturb()?;
        }
        self.on_slow_disk(|disk| disk.call_begins(thread, decoded, syncs))
    }

    /// Whether a call is under way during which no other may begin.
    pub fn has_lone_call(&self) -> bool {
        self.slow_disk.iter().flatten().any(SlowDisk::has_lone_call)
    }

    /// Opens the file of a call, if `after` will need it. Closing a file can start its
    /// write-back, so it is not opened for nothing.
    pub fn open(&self, decoded: &Decoded) -> Option<File> {
        let dirties = matches!(decoded.call.operation, CallKind::Write | CallKind::Map);
        let is_left_alone = matches!(
            self.timing,
            Undisturbed | Model | Failing { .. } | EarlyNames
        );
        let link = decoded.link.as_ref();
        File::open(link.filter(|_| dirties && !is_left_alone)?).ok()
    }

    /// Acts on a call that has ended. `file` is from [`Self::open`].
    pub fn after(&mut self, decoded: &Decoded, file: Option<File>) -> io::Result<()> {
        let call = &decoded.call;
        self.on_slow_disk(|disk| disk.call_has_ended(call))?;
        let is_sent = self.timing.writes_back(call) || self.timing == Timing::SlowDisk;
        if !is_sent {
            self.dirty_and_late.extend(call.stream());
        }
        match (call.operation, file.filter(|_| is_sent)) {
            // After these three, the journal has nothing that the last commit lacked.
            (CallKind::Sync, _) => self.dirty_and_late.retain(|late| late / 2 != call.file),
            (CallKind::SyncAll, _) => self.dirty_and_late.clear(),
            (CallKind::Write, None) if !decoded.is_direct => {}
            (CallKind::Write, Some(file)) => {
                let range = call.range();
                // One write is not atomic either: a commit can come after its first pages.
                let middle = range.start.midpoint(range.end) / PAGE_SIZE * PAGE_SIZE;
                let middle = middle.max((range.start + 1).next_multiple_of(PAGE_SIZE));
                if self.timing == InOrder && middle < range.end {
                    self.write_back(call.inode, &file, range.start..middle)?;
                    self.commit()?;
                }
                self.write_back(call.inode, &file, range)?;
                self.disturb()?;
            }
            (CallKind::Map, Some(file)) if self.mapped.len() < MAX_MAPPED_FILES => {
                self.mapped.insert(call.inode, file);
                self.disturb()?;
            }
            (CallKind::Opaque, _) if is_sent && self.slow_disk.is_none() => {
                sys::sync_filesystem(&self.top)?;
            }
            _ => self.disturb()?,
        }
        if self
            .checkpoints
            .as_mut()
            .is_some_and(|one| one.is_due_after(call))
        {
            // It only saves time, and needs a journal and Linux 5.14.
            let _ = sys::checkpoint_ext4(&self.top);
        }
        Ok(())
    }

    /// Writes back the pages of a store whatever the timing, so that the next store to them shows.
    pub fn write_back_now(&self, store: &Decoded, file: &File) -> io::Result<()> {
        self.on_slow_disk(|disk| disk.let_through(store.call.inode))?;
        sys::write_back(file, store.call.range(), true)
    }

    /// The folder may have changed since the workload's last call.
    pub fn before_the_end(&mut self) -> io::Result<()> {
        if self.has_unseen_calls || !self.mapped.is_empty() {
            self.disturb()?;
        }
        Ok(())
    }

    /// Makes everything durable, unless a request to the disk was to fail: then the power is cut as it is.
    /// Returns why no data could be held back, if so.
    pub fn settle(&mut self, untouched: &Untouched) -> io::Result<Option<String>> {
        let cannot_hold = self.slow_disk.take().and_then(Result::err);
        if matches!(self.timing, Failing { request, .. } if request != FailingRequest::Space) {
            return Ok(None);
        }
        // A sync starts a commit while its data is on the way, and either could be first.
        walk(&self.folder, |path, metadata| {
            if metadata.is_file() && untouched.get(path, metadata).is_none() {
                sys::write_back(&File::open(path)?, WHOLE_FILE, true)?;
            }
            Ok(())
        })?;
        sys::sync_filesystem(&self.top)?;
        Ok(cannot_hold.map(|error| error.to_string()))
    }

    /// Writes the mapped files back and commits, as far as the timing does either.
    fn disturb(&self) -> io::Result<()> {
        for (&inode, file) in &self.mapped {
            self.write_back(inode, file, WHOLE_FILE)?;
        }
        match self.timing {
            EarlyNames | InOrder | Timing::SlowDisk => self.commit(),
            // While no late stream is dirty, a commit would repeat the timing that has none.
            LateFiles { .. } if !self.dirty_and_late.is_empty() => self.commit(),
            _ => Ok(()),
        }
    }

    fn write_back(&self, inode: u64, file: &File, range: Range<u64>) -> io::Result<()> {
        let waits = self.timing != Timing::SlowDisk;
        if waits {
            self.on_slow_disk(|disk| disk.let_through(inode))?;
        }
        sys::write_back(file, range, waits)
    }

    /// Commits the journal as its timer would: names and sizes become durable, dirty pages do not.
    fn commit(&self) -> io::Result<()> {
        if self.is_btrfs {
            return sys::commit_btrfs(&self.top);
        }
        // An fsync commits the journal up to the inode's last change, so that is made the newest.
        let permissions = self.top.metadata()?.permissions();
        self.top.set_permissions(permissions)?;
        self.top.sync_all()
    }
}
