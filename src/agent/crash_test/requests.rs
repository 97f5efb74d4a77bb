//! Follows the requests of io_uring and Linux AIO, by reading their rings in the workload's memory.
//!
//! Each request is decoded as the system call that would do the same. That call begins when the
//! request is submitted, and ends at the first stop at which its completion is in the ring.

use std::collections::{HashMap, hash_map};
use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};

use super::decode::Decoded;
use super::paths::Namer;
use super::syscalls::FSYNC;
use super::thread::Thread;
use crate::sys::{self, Pid, Syscall};

pub const IO_SUBMIT: u32 = 209;
pub const IO_URING_SETUP: u32 = 425;
pub const IO_URING_ENTER: u32 = 426;
pub const IO_URING_REGISTER: u32 = 427;
const FTRUNCATE: u32 = 77;
const FALLOCATE: u32 = 285;
const PWRITEV2: u32 = 328;

#[derive(Default)]
pub struct Requests {
    /// Those of io_uring by their inodes, and those of AIO by their addresses.
    rings: HashMap<u64, Ring>,
}

pub struct Request {
    pub decoded: Decoded,
    pub ring: u64,
    /// What its completion will be known by.
    key: u64,
    /// Our own descriptor of its file, since the workload may close its one at any time.
    _file: Option<File>,
}

struct Ring {
    memory: File,
    /// For io_uring, its `struct io_uring_params`.
    parameters: Option<[u32; 30]>,
    /// Where the ring is mapped, and where the entries of its submissions are.
    addresses: Option<[u64; 2]>,
    registered: Vec<Option<File>>,
    submitted: u32,
    completed: u32,
    under_way: Vec<Request>,
}

impl Requests {
    /// Takes note of a ring that `io_uring_setup` has made, or of the files that were given to one.
    pub fn set_up(&mut self, id: Pid, process: Pid, syscall: &Syscall) -> io::Result<()> {
        const POLLED_BY_THE_KERNEL: u32 = 2;
        const REGISTER_FILES: u64 = 2;
        let thread = Thread(id, syscall.arguments);
        let [first, second, third, fourth, ..] = syscall.arguments;
        let inode_of =
            |number| Ok::<_, io::Error>(fs::metadata(thread.proc(&format!("fd/{number}")))?.ino());
        if syscall.number == IO_URING_SETUP {
            let mut ring = Ring::new(thread)?;
            let parameters = ring.read(second)?;
            if parameters[2] & POLLED_BY_THE_KERNEL != 0 {
                return Err(io::Error::other("the kernel polls the workload's io_uring"));
            }
            ring.parameters = Some(parameters);
            self.rings.insert(inode_of(syscall.result as u64)?, ring);
        } else if second == REGISTER_FILES
            && let Some(ring) = self.rings.get_mut(&inode_of(first)?)
        {
            ring.registered.clear();
            for index in 0..fourth {
                let [number] = ring.read(third + 4 * index)?;
                let file = sys::copy_descriptor(process, number as i32);
                ring.registered.push(file.ok());
            }
        }
        Ok(())
    }

    /// The requests on the folder that a call is about to submit.
    pub fn submitted(
        &mut self,
        namer: &mut Namer,
        [id, process]: [Pid; 2],
        syscall: &Syscall,
    ) -> io::Result<Vec<Request>> {
        let (thread, [first, count, list, ..]) = (Thread(id, syscall.arguments), syscall.arguments);
        let (ring_key, entries) = if syscall.number == IO_SUBMIT {
            if let hash_map::Entry::Vacant(entry) = self.rings.entry(first) {
                entry.insert(Ring::new(thread)?);
            }
            let ring = self.rings.get_mut(&first).ok_or(io::ErrorKind::NotFound)?;
            if ring.under_way.is_empty() {
                ring.memory = File::open(thread.proc("mem"))?;
                ring.completed = ring.read::<4>(first)?[3];
            }
            (first, ring.control_blocks(list, count)?)
        } else {
            let unknown = || io::Error::other("the workload uses a registered io_uring");
            let inode = fs::metadata(thread.descriptor(0))
                .map_err(|_| unknown())?
                .ino();
            let ring = self.rings.get_mut(&inode).ok_or_else(unknown)?;
            (inode, ring.submissions(thread, inode, count as u32)?)
        };
        let mut requests = Vec::new();
        for Entry {
            key,
            mut syscall,
            is_registered,
            is_quiet,
        } in entries
        {
            let (mut caller, mut file) = (id, None);
            let unfollowed = || io::Error::other("the workload's io_uring hides files or results");
            if let FSYNC | FTRUNCATE | FALLOCATE | PWRITEV2 = syscall.number {
                let number = syscall.arguments[0];
                let own = match self.rings[&ring_key].registered.get(number as usize) {
                    _ if !is_registered => sys::copy_descriptor(process, number as i32),
                    Some(Some(file)) => file.try_clone(),
                    _ => return Err(unfollowed()),
                };
                let Ok(own) = own else { continue };
                (caller, syscall.arguments[0]) = (sys::own_thread(), own.as_raw_fd() as u64);
                file = Some(own);
            }
            match Decoded::enter(namer, caller, syscall) {
                Some(decoded) if decoded.is_output => {}
                Some(_) if is_quiet => return Err(unfollowed()),
                Some(decoded) => requests.push(Request {
                    decoded,
                    ring: ring_key,
                    key,
                    _file: file,
                }),
                None => {}
            }
        }
        Ok(requests)
    }

    pub fn begin(&mut self, request: Request) {
        if let Some(ring) = self.rings.get_mut(&request.ring) {
            ring.under_way.push(request);
        }
    }

    /// The requests that have completed since the last call of this, each with its result.
    pub fn completed(&mut self) -> Vec<(Request, i64)> {
        let mut completed = Vec::new();
        for (&address, ring) in &mut self.rings {
            // A ring that cannot be read any more has gone with its process.
            while !ring.under_way.is_empty()
                && let Ok(Some((key, result))) = ring.next_completion(address)
            {
                let position = ring.under_way.iter().position(|one| one.key == key);
                completed.extend(position.map(|at| (ring.under_way.remove(at), result)));
            }
        }
        completed
    }
}

/// A request as its ring has it.
struct Entry {
    key: u64,
    syscall: Syscall,
    /// Its descriptor is an index into the ring's files.
    is_registered: bool,
    /// It has no completion if it succeeds.
    is_quiet: bool,
}

impl Entry {
    fn new(key: u64, number: u32, given: &[u64]) -> Self {
        Self {
            key,
            syscall: Syscall::new(number, given),
            is_registered: false,
            is_quiet: false,
        }
    }

    /// From a `struct io_uring_sqe`.
    fn of_submission(words: [u32; 10]) -> Option<Self> {
        let wide = |at| wide(&words, at);
        let (key, offset, address) = (wide(8), wide(2), wide(4));
        let [file, length, flags] = [1, 6, 7].map(|at| u64::from(words[at]));
        let entry = match words[0] as u8 {
            2 | 5 | 23 => Self::new(key, PWRITEV2, &[file, 0, 0, offset, 0, flags]),
            3 => Self::new(key, FSYNC, &[file]),
            17 => Self::new(key, FALLOCATE, &[file, length, offset, address]),
            55 => Self::new(key, FTRUNCATE, &[file, offset]),
            // openat, openat2, renameat2, unlinkat, mkdirat, symlinkat and linkat
            18 => Self::new(key, 257, &[file, address, flags, length]),
            28 => Self::new(key, 437, &[file, address, offset]),
            35 => Self::new(key, 316, &[file, address, length, offset, flags]),
            36 => Self::new(key, 263, &[file, address, flags]),
            37 => Self::new(key, 258, &[file, address, length]),
            38 => Self::new(key, 266, &[address, file, offset]),
            39 => Self::new(key, 265, &[file, address, length, offset, flags]),
            _ => return None,
        };
        Some(Self {
            is_registered: words[0] >> 8 & 1 != 0,
            is_quiet: words[0] >> 8 & 64 != 0,
            ..entry
        })
    }

    /// From the `struct iocb` at an address.
    fn of_control_block(address: u64, words: [u32; 12]) -> Option<Self> {
        let (file, flags, offset) = (words[5].into(), words[3].into(), wide(&words, 10));
        match words[4] as u16 {
            1 | 8 => Some(Self::new(
                address,
                PWRITEV2,
                &[file, 0, 0, offset, 0, flags],
            )),
            2 | 3 => Some(Self::new(address, FSYNC, &[file])),
            _ => None,
        }
    }
}

fn wide(words: &[u32], at: usize) -> u64 {
    u64::from(words[at]) | u64::from(words[at + 1]) << 32
}

impl Ring {
    fn new(thread: Thread) -> io::Result<Self> {
        Ok(Self {
            memory: File::open(thread.proc("mem"))?,
            parameters: None,
            addresses: None,
            registered: Vec::new(),
            submitted: 0,
            completed: 0,
            under_way: Vec::new(),
        })
    }

    fn read<const N: usize>(&self, address: u64) -> io::Result<[u32; N]> {
        let mut words = [[0; 4]; N];
        let unread = |_| io::Error::other("this kernel does not let the workload's rings be read");
        self.memory
            .read_exact_at(words.as_flattened_mut(), address)
            .map_err(unread)?;
        Ok(words.map(u32::from_ne_bytes))
    }

    fn control_blocks(&self, list: u64, count: u64) -> io::Result<Vec<Entry>> {
        let mut entries = Vec::new();
        for index in 0..count {
            let address = wide(&self.read::<2>(list + 8 * index)?, 0);
            entries.extend(Entry::of_control_block(address, self.read(address)?));
        }
        Ok(entries)
    }

    /// Up to `count` of the entries that the kernel has not taken yet.
    fn submissions(&mut self, thread: Thread, inode: u64, count: u32) -> io::Result<Vec<Entry>> {
        const ENTRIES_OFFSET: u64 = 0x1000_0000;
        const LARGE_ENTRIES: u32 = 1 << 10;
        const NO_INDEXES: u32 = 1 << 16;
        let parameters = self.parameters.ok_or(io::ErrorKind::NotFound)?;
        let find = |offset| {
            let mut mappings = thread.mappings().into_iter();
            let mapping = mappings.find(|one| (one.inode, one.offset) == (inode, offset));
            Some(mapping?.addresses.start)
        };
        self.addresses = self
            .addresses
            .or_else(|| Some([find(0)?, find(ENTRIES_OFFSET)?]));
        let unmapped = || io::Error::other("the workload's io_uring lies in its own memory");
        let [ring, array] = self.addresses.ok_or_else(unmapped)?;
        let field = |index: usize| ring + u64::from(parameters[index]);
        let (size, flags) = (parameters[0], parameters[2]);
        let ([head], [tail]) = (self.read(field(10))?, self.read(field(11))?);
        if self.under_way.is_empty() {
            [self.completed] = self.read(field(21))?;
        }
        let end = head.wrapping_add(tail.wrapping_sub(head).min(count).min(size));
        // An earlier call may have submitted fewer than it was asked to.
        let is_seen = self.submitted.wrapping_sub(head) <= end.wrapping_sub(head);
        let (mut next, mut entries) = (if is_seen { self.submitted } else { head }, Vec::new());
        while next != end {
            let [index] = match flags & NO_INDEXES {
                0 => self.read(field(16) + 4 * u64::from(next % size))?,
                _ => [next % size],
            };
            let length = if flags & LARGE_ENTRIES == 0 { 64 } else { 128 };
            entries.extend(Entry::of_submission(
                self.read(array + length * u64::from(index))?,
            ));
            next = next.wrapping_add(1);
        }
        self.submitted = end;
        Ok(entries)
    }

    /// The key and the result of the next completion. `address` matters only for AIO.
    fn next_completion(&mut self, address: u64) -> io::Result<Option<(u64, i64)>> {
        const LARGE_COMPLETIONS: u32 = 1 << 11;
        let next = self.completed;
        let Some((parameters, [ring, _])) = self.parameters.zip(self.addresses) else {
            // A `struct aio_ring`, and after it the array of `struct io_event`.
            let [_, size, _, tail] = self.read(address)?;
            if next == tail || tail >= size {
                return Ok(None);
            }
            let event: [u32; 6] = self.read(address + 32 * (1 + u64::from(next)))?;
            self.completed = (next + 1) % size;
            return Ok(Some((wide(&event, 2), wide(&event, 4) as i64)));
        };
        let field = |index: usize| ring + u64::from(parameters[index]);
        if self.read(field(21))? == [next] {
            return Ok(None);
        }
        let length = if parameters[2] & LARGE_COMPLETIONS == 0 {
            16
        } else {
            32
        };
        let entry: [u32; 3] = self.read(field(25) + length * u64::from(next % parameters[1]))?;
        self.completed = next.wrapping_add(1);
        Ok(Some((wide(&entry, 0), (entry[2] as i32).into())))
    }
}
