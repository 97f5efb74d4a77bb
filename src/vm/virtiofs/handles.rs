//! The files and directories that the guest has open in a writable share.

use std::collections::HashMap;
use std::os::fd::OwnedFd;

use rustix::io::{Errno, Result};
use rustix::process::{Resource, getrlimit};

use super::listing::Listing;
use super::protocol::OpenOut;

pub struct Handle {
    node: u64,
    pub fd: OwnedFd,
    /// A directory's entries, from when the guest last began to read it.
    pub listing: Option<Listing>,
}

#[derive(Default)]
pub struct Handles {
    open: HashMap<u64, Handle>,
    last_number: u64,
}

impl Handles {
    /// Fails if the guest holds half of this process's descriptors. The rest are the caller's.
    pub fn check_room(&self) -> Result<()> {
        let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        if self.open.len() as u64 >= limit / 2 {
            return Err(Errno::NFILE);
        }
        Ok(())
    }

    pub fn insert(&mut self, node: u64, fd: OwnedFd) -> OpenOut {
        self.last_number += 1;
        let listing = None;
        self.open
            .insert(self.last_number, Handle { node, fd, listing });
        OpenOut {
            handle: self.last_number,
            ..OpenOut::default()
        }
    }

    pub fn get(&mut self, number: u64) -> Result<&mut Handle> {
        self.open.get_mut(&number).ok_or(Errno::BADF)
    }

    /// Any descriptor of a node. It reaches a file that has lost its name.
    pub fn of_node(&self, node: u64) -> Option<&OwnedFd> {
        let handle = self.open.values().find(|handle| handle.node == node);
        handle.map(|handle| &handle.fd)
    }

    pub fn remove(&mut self, number: u64) {
        self.open.remove(&number);
    }

    pub fn clear(&mut self) {
        self.open.clear();
    }
}
