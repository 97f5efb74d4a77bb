//! Recognises, after a restart of the server, the front end that held the disk before it.
//!
//! vhost-user gives a front end no name. It is known here by its process and, once it has sent that,
//! by the file of its guest's memory. Both are noted with the disk, and so in the state file.

use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::process::{Pid, PidfdFlags, pidfd_open};
use vm_memory::{GuestMemoryBackend, GuestMemoryMmap, GuestMemoryRegion};
use zerocopy::IntoBytes;

use super::device::Device;
use crate::disk::Disk;

/// How long the disk is kept from the holder's own process if that brings other memory. It may run
/// several guests, but more likely it has replaced the one that it had.
const PATIENCE_WITH_SAME_PROCESS: Duration = Duration::from_secs(5);
/// How long the disk is kept for a holder whose process cannot be seen from here.
const PATIENCE_WITH_UNKNOWN_PROCESS: Duration = Duration::from_secs(30);
/// Linux's process ids fit in this many bits.
const PID_BITS: u32 = 22;

/// A process id, below some bits that tell the process from a later one with that id. Never zero.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Process(u32);

impl Process {
    /// One in another PID namespace, such as outside our container.
    const UNKNOWN: Self = Self(1 << PID_BITS);

    pub fn behind(socket: &UnixStream) -> Self {
        Self::open(peer_id(socket)).map_or(Self::UNKNOWN, |(process, _)| process)
    }

    /// The descriptor becomes readable when the process ends.
    fn open(id: i32) -> Result<(Self, OwnedFd), Errno> {
        let descriptor = pidfd_open(Pid::from_raw(id).ok_or(Errno::PERM)?, PidfdFlags::empty())?;
        // From Linux 6.9, each process has an inode of its own. Before that, all have the same.
        let inode = rustix::fs::fstat(&descriptor)?.st_ino as u32;
        Ok((Self(inode << PID_BITS | id as u32), descriptor))
    }

    /// A number whose low bits tell it from most other processes.
    pub fn tag(self) -> u32 {
        self.0
    }

    fn id(self) -> i32 {
        (self.0 % (1 << PID_BITS)) as i32
    }
}

/// Zero if the peer is in another PID namespace, a value that rustix's type for it cannot hold.
fn peer_id(socket: &UnixStream) -> i32 {
    let mut peer = libc::ucred {
        pid: 0,
        uid: 0,
        gid: 0,
    };
    let mut len = size_of_val(&peer) as libc::socklen_t;
    let (fd, place) = (socket.as_raw_fd(), (&raw mut peer).cast());
    // SAFETY: the kernel writes at most `len` bytes to `peer`, and any bytes are valid there.
    unsafe { libc::getsockopt(fd, libc::SOL_SOCKET, libc::SO_PEERCRED, place, &mut len) };
    peer.pid
}

/// A number for each file of a guest's memory, lowest address first. None is zero.
fn memory_files(map: &GuestMemoryMmap) -> impl Iterator<Item = u32> {
    map.iter().filter_map(|region| {
        let file = region.file_offset()?.file().metadata().ok()?;
        Some(crc32c::crc32c([file.dev(), file.ino()].as_bytes()).max(1))
    })
}

/// Notes who holds `disk`. Call it before that front end is served.
pub fn note(disk: &Disk, holder: Option<&Device>) {
    disk.set_holder(holder.map_or([0, 0], |device| {
        let memory = memory_files(&device.memory()).next();
        [device.process().0, memory.unwrap_or(0)]
    }));
}

/// The front end that held the disk when the last server ended, and has not come back yet.
pub struct AbsentHolder {
    process: Process,
    /// Zero if it had sent no memory.
    memory: u32,
    /// Of its process, if that can be seen.
    descriptor: Option<OwnedFd>,
    since: Instant,
}

impl AbsentHolder {
    /// Nothing if the disk was free, or its holder's process has ended since.
    pub fn of(disk: &Disk) -> Option<Self> {
        let [process, memory] = disk.holder();
        let process = Some(Process(process)).filter(|process| process.0 != 0)?;
        let descriptor = match Process::open(process.id()) {
            Ok((found, descriptor)) if found == process => Some(descriptor),
            // The last two mean that the id is now a thread's.
            Ok(_) | Err(Errno::SRCH | Errno::INVAL | Errno::NOENT) => return None,
            Err(_) => None,
        };
        Some(Self {
            process,
            memory,
            descriptor,
            since: Instant::now(),
        })
    }

    pub fn is(&self, device: &Device) -> bool {
        match self.memory {
            0 => self.process != Process::UNKNOWN && device.process() == self.process,
            memory => memory_files(&device.memory()).any(|file| file == memory),
        }
    }

    /// Whether the holder's process has ended, or cannot be waited for any longer.
    pub fn is_gone(&self) -> bool {
        let Some(descriptor) = &self.descriptor else {
            return self.since.elapsed() > PATIENCE_WITH_UNKNOWN_PROCESS;
        };
        let mut ended = [PollFd::new(descriptor, PollFlags::IN)];
        poll(&mut ended, Some(&Timespec::default())) == Ok(1)
    }

    /// Whether `device` may have the disk although it is not known to be the holder.
    pub fn yields_to(&self, device: &Device) -> bool {
        self.process != Process::UNKNOWN
            && device.process() == self.process
            && self.since.elapsed() > PATIENCE_WITH_SAME_PROCESS
    }

    /// Says for the log how long others must wait.
    pub fn describe(&self) -> String {
        match self.descriptor {
            Some(_) => format!("it is process {}", self.process.id()),
            None => format!("it has {PATIENCE_WITH_UNKNOWN_PROCESS:?} to come back"),
        }
    }
}
