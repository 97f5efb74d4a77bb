//! Learning which ranges of a file other processes write.
//!
//! Linux keeps no such record, so a FUSE filesystem of one file is mounted over the file's name.
//! It passes everything through to the file beneath, and notes the ranges that change.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, SystemTime};

use fuser::{
    BackgroundSession, BsdFileFlags, Config, FileAttr, FileHandle, FileType, INodeNo, LockOwner,
    MountOption, OpenFlags, ReplyAttr, ReplyData, ReplyEmpty, ReplyLseek, ReplyWrite, Request,
    SessionACL, TimeOrNow, WriteFlags,
};
use rustix::fs::{FallocateFlags, SeekFrom};

/// Set by the first mount that fails, so that no other is tried.
static UNAVAILABLE: AtomicBool = AtomicBool::new(false);

/// Unmounts when dropped.
pub(super) struct WriteTracker {
    written: Receiver<Range<u64>>,
    _session: BackgroundSession,
}

impl WriteTracker {
    /// `file` is open on `path`. `None` if this user may not mount, or not for other users too:
    /// a check that uses sudo would be locked out of its image.
    pub fn mount(path: &Path, file: File) -> Option<Self> {
        if UNAVAILABLE.load(Ordering::Relaxed) {
            return None;
        }
        let mut config = Config::default();
        config.acl = SessionACL::All;
        config.mount_options = vec![MountOption::FSName("radixblk-crash-test".to_owned())];
        let (sender, written) = mpsc::channel();
        let passthrough = Passthrough {
            size: file.metadata().ok()?.len(),
            file,
            written: sender,
        };
        let session = fuser::spawn_mount(passthrough, path, &config);
        UNAVAILABLE.fetch_or(session.is_err(), Ordering::Relaxed);
        Some(Self {
            written,
            _session: session.ok()?,
        })
    }

    /// The ranges written since the last call. They lie within the file's first size.
    pub fn take_written(&self) -> Vec<Range<u64>> {
        self.written.try_iter().collect()
    }
}

struct Passthrough {
    file: File,
    size: u64,
    written: Sender<Range<u64>>,
}

impl Passthrough {
    fn note(&self, offset: u64, len: u64) {
        let range = offset..offset.saturating_add(len).min(self.size);
        if !range.is_empty() {
            // If the tracker is gone, nobody needs to know.
            let _ = self.written.send(range);
        }
    }

    fn reply_with_attributes(&self, reply: ReplyAttr) {
        let metadata = match self.file.metadata() {
            Ok(metadata) => metadata,
            Err(error) => return reply.error(error.into()),
        };
        let time = metadata.modified().unwrap_or(SystemTime::UNIX_EPOCH);
        let attributes = FileAttr {
            ino: INodeNo::ROOT,
            size: metadata.len(),
            blocks: metadata.blocks(),
            atime: time,
            mtime: time,
            ctime: time,
            crtime: time,
            kind: FileType::RegularFile,
            perm: metadata.mode() as u16 & 0o777,
            nlink: 1,
            uid: metadata.uid(),
            gid: metadata.gid(),
            rdev: 0,
            blksize: 4096,
            flags: 0,
        };
        reply.attr(&Duration::ZERO, &attributes);
    }
}

// The default `open` makes the kernel forget what it cached of the file, which is what lets each
// check see the state that was painted beneath the mount.
impl fuser::Filesystem for Passthrough {
    fn getattr(&self, _: &Request, _: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.reply_with_attributes(reply);
    }

    fn setattr(
        &self,
        _: &Request,
        _: INodeNo,
        _mode: Option<u32>,
        _uid: Option<u32>,
        _gid: Option<u32>,
        size: Option<u64>,
        _atime: Option<TimeOrNow>,
        _mtime: Option<TimeOrNow>,
        _ctime: Option<SystemTime>,
        _: Option<FileHandle>,
        _crtime: Option<SystemTime>,
        _chgtime: Option<SystemTime>,
        _bkuptime: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _kill_suid_gid: bool,
        reply: ReplyAttr,
    ) {
        if let Some(size) = size {
            self.note(size, u64::MAX);
            if let Err(error) = self.file.set_len(size) {
                return reply.error(error.into());
            }
        }
        self.reply_with_attributes(reply);
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let mut data = vec![0; size as usize];
        match self.file.read_at(&mut data, offset) {
            Ok(len) => reply.data(&data[..len]),
            Err(error) => reply.error(error.into()),
        }
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        self.note(offset, data.len() as u64);
        match self.file.write_all_at(data, offset) {
            Ok(()) => reply.written(data.len() as u32),
            Err(error) => reply.error(error.into()),
        }
    }

    fn fallocate(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        self.note(offset, len);
        let flags = FallocateFlags::from_bits_retain(mode as u32);
        match rustix::fs::fallocate(&self.file, flags, offset, len) {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(io::Error::from(error).into()),
        }
    }

    /// Keeps the holes visible, so that a check can copy its image cheaply.
    fn lseek(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        let target = match whence {
            libc::SEEK_DATA => SeekFrom::Data(offset as u64),
            _ => SeekFrom::Hole(offset as u64),
        };
        match rustix::fs::seek(&self.file, target) {
            Ok(offset) => reply.offset(offset as i64),
            Err(error) => reply.error(io::Error::from(error).into()),
        }
    }
}
