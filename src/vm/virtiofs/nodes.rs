//! The files that the guest has looked up, which FUSE calls nodes and knows by number.
//!
//! A guest remembers far more files than a process may hold open, so a node keeps its names, not a
//! descriptor. Each use walks down from the root one name at a time and follows no symbolic link,
//! which is why nothing outside the folder can be reached. If the walk ends at some other file,
//! the answer is `ESTALE`, on which Linux looks the path up again.

use std::collections::HashMap;
use std::ffi::{CStr, CString};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};

use rustix::fs::{self, AtFlags, FileType, Mode, OFlags, Statx, StatxFlags};
use rustix::io::{Errno, Result};

use super::Access;
use super::protocol::ROOT_NODE;

/// How many of a file's hard links are remembered. The guest looks the others up again.
const MAX_NAMES: usize = 16;
/// Ends a walk through names that the host's renames have left pointing at each other.
const MAX_DEPTH: usize = 4096;

/// A host file, held without being opened: that would block on a FIFO, and act on a device.
pub struct HostFile {
    pub fd: OwnedFd,
    pub status: Statx,
}

impl HostFile {
    pub fn new(fd: OwnedFd) -> Result<Self> {
        let status = status_of(&fd)?;
        Ok(Self { fd, status })
    }

    /// The entry `name` of this directory. A symbolic link is not followed.
    pub fn child(&self, name: &CStr) -> Result<Self> {
        Self::new(hold(&self.fd, name, OFlags::empty())?)
    }

    /// The same, but a directory that the host mounts on demand is mounted.
    pub fn mounted_child(&self, name: &CStr) -> Result<Self> {
        match hold(&self.fd, name, OFlags::DIRECTORY) {
            Err(Errno::NOTDIR) => self.child(name),
            held => Self::new(held?),
        }
    }

    pub fn kind(&self) -> FileType {
        FileType::from_raw_mode(self.status.stx_mode.into())
    }

    pub fn device(&self) -> u64 {
        fs::makedev(self.status.stx_dev_major, self.status.stx_dev_minor)
    }

    /// A path that leads to this very file, for the system calls that take no descriptor.
    pub fn path(&self) -> String {
        format!("/proc/self/fd/{}", self.fd.as_raw_fd())
    }

    /// Opens the file if it is of the kind `expected`.
    pub fn open(&self, expected: FileType, flags: OFlags) -> Result<OwnedFd> {
        if self.kind() != expected {
            return Err(Errno::BADF);
        }
        fs::open(self.path(), flags | OFlags::CLOEXEC, Mode::empty())
    }

    /// Reads the status again after a change.
    pub fn refreshed(self) -> Result<Self> {
        Self::new(self.fd)
    }
}

fn hold(directory: impl AsFd, name: &CStr, flags: OFlags) -> Result<OwnedFd> {
    let flags = flags | OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    fs::openat(directory, name, flags, Mode::empty())
}

fn status_of(fd: &OwnedFd) -> Result<Statx> {
    let wanted = StatxFlags::BASIC_STATS | StatxFlags::BTIME | StatxFlags::MNT_ID;
    fs::statx(fd, c"", AtFlags::EMPTY_PATH, wanted)
}

/// What tells one host file from another.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Identity {
    /// A directory that is mounted in two places must be two nodes: Linux allows it one name.
    mount: u64,
    device: u64,
    inode: u64,
    kind: u32,
    /// Tells a file from a deleted one that had its inode number, whose contents a guest may still
    /// cache. Not for a writable share, as the first write changes it on a host's overlayfs.
    birth: Option<(i64, u32)>,
}

#[derive(PartialEq, Eq)]
struct Name {
    parent: u64,
    name: CString,
}

struct Node {
    identity: Identity,
    /// The latest is last. A directory has one.
    names: Vec<Name>,
    /// How many times the guest was given this node and has not forgotten it.
    lookups: u64,
}

pub struct Nodes {
    root: OwnedFd,
    access: Access,
    nodes: HashMap<u64, Node>,
    numbers: HashMap<Identity, u64>,
    /// A number is never used twice.
    last_number: u64,
}

impl Nodes {
    pub fn new(root: OwnedFd, access: Access) -> Self {
        Self {
            root,
            access,
            nodes: HashMap::new(),
            numbers: HashMap::new(),
            last_number: ROOT_NODE,
        }
    }

    pub fn clear(&mut self) {
        self.nodes.clear();
        self.numbers.clear();
    }

    /// Finds the file of a node under one of its names.
    pub fn find(&self, number: u64) -> Result<HostFile> {
        if number == ROOT_NODE {
            return HostFile::new(rustix::io::fcntl_dupfd_cloexec(&self.root, 0)?);
        }
        let node = self.nodes.get(&number).ok_or(Errno::STALE)?;
        let mut failure = Errno::STALE;
        for name in node.names.iter().rev() {
            match self.walk_to(name) {
                Ok(file) if self.identity(&file) == node.identity => return Ok(file),
                Ok(_) | Err(Errno::NOENT | Errno::NOTDIR) => {}
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    fn walk_to(&self, last: &Name) -> Result<HostFile> {
        let mut ancestors = Vec::new();
        let mut parent = last.parent;
        while parent != ROOT_NODE {
            let node = self.nodes.get(&parent);
            let name = node.and_then(|node| node.names.last());
            let name = name.ok_or(Errno::STALE)?;
            if ancestors.len() == MAX_DEPTH {
                return Err(Errno::STALE);
            }
            ancestors.push(&name.name);
            parent = name.parent;
        }
        let mut directory = None;
        for name in ancestors.into_iter().rev() {
            let above = directory.as_ref().unwrap_or(&self.root);
            directory = Some(hold(above, name, OFlags::DIRECTORY)?);
        }
        let directory = directory.as_ref().unwrap_or(&self.root);
        HostFile::new(hold(directory, &last.name, OFlags::empty())?)
    }

    /// Counts a lookup that found `file` as `name` in `parent`, and returns its node.
    pub fn remember(&mut self, parent: u64, name: &CStr, file: &HostFile) -> u64 {
        let identity = self.identity(file);
        let number = *self.numbers.entry(identity).or_insert_with(|| {
            self.last_number += 1;
            self.last_number
        });
        let node = self.nodes.entry(number).or_insert(Node {
            identity,
            names: Vec::new(),
            lookups: 0,
        });
        node.lookups += 1;
        self.add_name(parent, name, file);
        number
    }

    pub fn forget(&mut self, number: u64, lookups: u64) {
        let Some(node) = self.nodes.get_mut(&number) else {
            return;
        };
        node.lookups = node.lookups.saturating_sub(lookups);
        if node.lookups == 0 {
            if self.numbers.get(&node.identity) == Some(&number) {
                self.numbers.remove(&node.identity);
            }
            self.nodes.remove(&number);
        }
    }

    /// Notes that `file`, if the guest knows it, is now `name` in `parent`.
    pub fn add_name(&mut self, parent: u64, name: &CStr, file: &HostFile) {
        let Some(node) = self.node_of(file) else {
            return;
        };
        let name = Name {
            parent,
            name: name.to_owned(),
        };
        node.names.retain(|other| *other != name);
        let is_directory = file.kind() == FileType::Directory;
        if node.names.len() == if is_directory { 1 } else { MAX_NAMES } {
            node.names.remove(0);
        }
        node.names.push(name);
    }

    /// Notes that `file` is no longer `name` in `parent`.
    pub fn remove_name(&mut self, parent: u64, name: &CStr, file: &HostFile) {
        if let Some(node) = self.node_of(file) {
            node.names
                .retain(|other| other.parent != parent || *other.name != *name);
        }
        // The host may give the inode number to a new file, which must be a new node.
        if !status_of(&file.fd).is_ok_and(|status| status.stx_nlink > 0) {
            self.numbers.remove(&self.identity(file));
        }
    }

    fn node_of(&mut self, file: &HostFile) -> Option<&mut Node> {
        let number = self.numbers.get(&self.identity(file))?;
        self.nodes.get_mut(number)
    }

    fn identity(&self, file: &HostFile) -> Identity {
        let birth = (file.status.stx_btime.tv_sec, file.status.stx_btime.tv_nsec);
        let is_directory = file.kind() == FileType::Directory;
        Identity {
            mount: file.status.stx_mnt_id,
            device: file.device(),
            inode: file.status.stx_ino,
            kind: file.kind().as_raw_mode(),
            birth: (self.access == Access::ReadOnly && !is_directory).then_some(birth),
        }
    }
}
