//! A host file's status as the guest sees it, and how long the guest may remember it.
//!
//! The host's user is the guest's root, so that programs such as git accept the user's files.

use std::collections::HashMap;
use std::time::SystemTime;

use rustix::process::{Gid, Uid, getegid, geteuid};

use super::Access;
use super::nodes::HostFile;
use super::protocol::{Attr, AttrOut, EntryOut};

/// An inode number in the guest is a number for the host's device, above this many bits of the
/// host's inode number. The highest bits stay clear, as overlayfs uses them in the same way.
const INODE_BITS: u32 = 48;
const MAX_DEVICES: usize = 1 << 12;

pub struct Attributes {
    access: Access,
    uid: Uid,
    gid: Gid,
    /// Numbered from 1.
    devices: HashMap<u64, u64>,
    /// The files that do not fit the scheme are counted off under device number 0.
    other_inodes: HashMap<(u64, u64), u64>,
}

impl Attributes {
    pub fn new(access: Access) -> Self {
        Self {
            access,
            uid: geteuid(),
            gid: getegid(),
            devices: HashMap::new(),
            other_inodes: HashMap::new(),
        }
    }

    pub fn entry(&mut self, node: u64, file: &HostFile) -> EntryOut {
        let AttrOut { seconds, attr, .. } = self.status(file);
        EntryOut {
            node,
            entry_seconds: seconds,
            attr_seconds: seconds,
            attr,
            ..EntryOut::default()
        }
    }

    /// Says that a name does not exist in `directory`.
    pub fn absence(&self, directory: &HostFile) -> EntryOut {
        let entry_seconds = match self.access {
            Access::ReadOnly => self.cache_seconds(directory),
            Access::ReadWrite => 0,
        };
        EntryOut {
            entry_seconds,
            ..EntryOut::default()
        }
    }

    pub fn status(&mut self, file: &HostFile) -> AttrOut {
        let status = &file.status;
        let own_is_root = |id, own| if id == own { 0 } else { id };
        let (major, minor) = (status.stx_rdev_major, status.stx_rdev_minor);
        let attr = Attr {
            ino: self.inode_number(file.device(), status.stx_ino),
            size: status.stx_size,
            blocks: status.stx_blocks,
            atime: status.stx_atime.tv_sec,
            mtime: status.stx_mtime.tv_sec,
            ctime: status.stx_ctime.tv_sec,
            atime_nanos: status.stx_atime.tv_nsec,
            mtime_nanos: status.stx_mtime.tv_nsec,
            ctime_nanos: status.stx_ctime.tv_nsec,
            mode: status.stx_mode.into(),
            nlink: status.stx_nlink,
            uid: own_is_root(status.stx_uid, self.uid.as_raw()),
            gid: own_is_root(status.stx_gid, self.gid.as_raw()),
            rdev: rustix::fs::makedev(major, minor) as u32,
            block_size: status.stx_blksize,
            flags: 0,
        };
        AttrOut {
            seconds: self.cache_seconds(file),
            attr,
            ..AttrOut::default()
        }
    }

    /// A read-only file is cached for a tenth of the time since it last changed. The guest then
    /// asks once about the system's files, and still sees edits to those that the user works on.
    fn cache_seconds(&self, file: &HostFile) -> u64 {
        if self.access == Access::ReadWrite {
            return 1;
        }
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let changed = u64::try_from(file.status.stx_ctime.tv_sec).unwrap_or(0);
        (now.as_secs().saturating_sub(changed) / 10).max(1)
    }

    /// The guest sees one filesystem, so files of different host filesystems must not share a
    /// number: `cp` and the dynamic loader would take them for one file.
    pub fn inode_number(&mut self, device: u64, inode: u64) -> u64 {
        if self.devices.len() < MAX_DEVICES {
            let next = self.devices.len() as u64 + 1;
            self.devices.entry(device).or_insert(next);
        }
        match self.devices.get(&device) {
            Some(number) if inode >> INODE_BITS == 0 => number << INODE_BITS | inode,
            _ => {
                let next = self.other_inodes.len() as u64 + 1;
                *self.other_inodes.entry((device, inode)).or_insert(next)
            }
        }
    }

    pub fn host_uid(&self, guest_uid: u32) -> Uid {
        match guest_uid {
            0 | u32::MAX => self.uid,
            other => Uid::from_raw(other),
        }
    }

    pub fn host_gid(&self, guest_gid: u32) -> Gid {
        match guest_gid {
            0 | u32::MAX => self.gid,
            other => Gid::from_raw(other),
        }
    }
}
