//! Reads a stopped thread's descriptors, paths and memory from /proc.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::paths::{Namer, Place};
use super::syscalls::PathAt;
use crate::protocol::printable::printable;
use crate::sys::Pid;

const AT_FDCWD: i32 = -100;
const PATH_MAX: usize = 4096;

/// A stopped thread, and the arguments of its call.
#[derive(Clone, Copy)]
pub struct Thread(pub Pid, pub [u64; 6]);

impl Thread {
    pub fn proc(&self, name: &str) -> PathBuf {
        format!("/proc/{}/{name}", self.0).into()
    }

    pub fn descriptor(&self, argument: usize) -> PathBuf {
        self.proc(&format!("fd/{}", self.1[argument] as i32))
    }

    pub fn position_and_flags(&self, argument: usize) -> Option<(u64, u64)> {
        let path = self.proc(&format!("fdinfo/{}", self.1[argument] as i32));
        let mut buffer = [0; 64];
        let len = File::open(path).ok()?.read_at(&mut buffer, 0).ok()?;
        // The file begins "pos: DECIMAL flags: OCTAL".
        let mut words = str::from_utf8(&buffer[..len]).ok()?.split_whitespace();
        let position = words.nth(1)?.parse().ok()?;
        Some((position, u64::from_str_radix(words.nth(1)?, 8).ok()?))
    }

    /// Reads as much as is mapped at the address in an argument.
    fn read_memory(&self, argument: usize, buffer: &mut [u8]) -> Option<usize> {
        let memory = File::open(self.proc("mem")).ok()?;
        memory.read_at(buffer, self.1[argument]).ok()
    }

    pub fn read_words<const N: usize>(&self, argument: usize) -> Option<[u64; N]> {
        let mut words = [[0; 8]; N];
        self.read_memory(argument, words.as_flattened_mut())?;
        Some(words.map(u64::from_ne_bytes))
    }

    /// Where a relative path begins.
    pub fn start(&self, PathAt(folder, _): PathAt) -> PathBuf {
        match folder {
            Some(folder) if self.1[folder] as i32 != AT_FDCWD => self.descriptor(folder),
            _ => self.proc("cwd"),
        }
    }

    /// `None` also if the path leads out of the folder.
    pub fn named_place(
        self,
        namer: &mut Namer,
        at: PathAt,
        follows: bool,
    ) -> Option<(String, Place)> {
        let place = self.place(&self.proc("root"), at, follows)?;
        Some((namer.name_of_place(&place)?, place))
    }

    /// A null or empty path means the descriptor's own file.
    pub fn place(&self, root: &Path, path: PathAt, follows: bool) -> Option<Place> {
        let mut buffer = [0; PATH_MAX];
        if self.1[path.1] != 0 {
            self.read_memory(path.1, &mut buffer)?;
        }
        let given = OsStr::from_bytes(buffer.split(|&byte| byte == 0).next()?);
        Place::find(self.0, [&self.start(path), root], given.as_ref(), follows)
    }

    /// The name of its process, and that one's id.
    pub fn process(&self) -> Option<(String, Pid)> {
        let status = fs::read(self.proc("status")).ok()?;
        let status = String::from_utf8_lossy(&status);
        let id = status
            .lines()
            .find_map(|line| line.strip_prefix("Tgid:"))?
            .trim();
        let name = fs::read(format!("/proc/{id}/comm")).ok()?;
        let name = OsStr::from_bytes(name.trim_ascii_end());
        Some((printable(name.as_ref()), id.parse().ok()?))
    }

    pub fn mappings(&self) -> Vec<Mapping> {
        // Each line begins "START-END PERMISSIONS OFFSET DEVICE INODE".
        let parse = |line: &str| {
            let words: Vec<&str> = line.split(['-', ' ']).take(2).collect();
            let (mut rest, hex) = (line.split(' ').skip(2), |word| {
                u64::from_str_radix(word, 16).ok()
            });
            Some(Mapping {
                addresses: hex(words.first()?)?..hex(words.get(1)?)?,
                offset: hex(rest.next()?)?,
                inode: rest.nth(1)?.parse().ok()?,
            })
        };
        let text = fs::read(self.proc("maps")).unwrap_or_default();
        String::from_utf8_lossy(&text)
            .lines()
            .filter_map(parse)
            .collect()
    }

    /// The link to the file that is mapped at `address`, and the offset of that byte in it.
    pub fn mapped_at(&self, address: u64) -> Option<(PathBuf, u64)> {
        let mut mappings = self.mappings().into_iter();
        let mapping = mappings.find(|one| one.addresses.contains(&address))?;
        let Range { start, end } = mapping.addresses;
        let link = self.proc(&format!("map_files/{start:x}-{end:x}"));
        Some((link, mapping.offset + (address - start)))
    }
}

pub struct Mapping {
    pub addresses: Range<u64>,
    pub offset: u64,
    pub inode: u64,
}
