//! Lists a folder: every name, with what a check could learn of it apart from its times.

use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::hash::SipHash13;
use crate::port::Sender;
use crate::protocol::ToHost;
use crate::protocol::changes::Attributes;
use crate::protocol::printable::printable;
use crate::protocol::steps::{Entry, EntryKind};
use crate::{Context, sys};

const PAGE_SIZE: u64 = 4096;
const BUFFER_SIZE: usize = 128 << 10;
const O_NOATIME: i32 = 0o1_000_000;
/// So many entries fit one message, however long their paths are.
const ENTRIES_AT_ONCE: usize = 32;
/// A long listing tells the host so often that the kernel does not hang.
const SIGN_OF_LIFE: Duration = Duration::from_secs(5);

pub struct Files {
    /// Equal for two folders that differ at most in times and inode numbers.
    pub digest: u64,
    entries: Vec<Entry>,
}

impl Files {
    /// Returns the digest.
    pub fn send(&self, host: &Sender) -> u64 {
        for entries in self.entries.chunks(ENTRIES_AT_ONCE).map(<[Entry]>::to_vec) {
            host.send(&ToHost::Entries { entries });
        }
        self.digest
    }
}

struct Reader<'a> {
    buffer: Vec<u8>,
    host: &'a Sender,
    last_sign: Instant,
}

pub fn list(root: &Path, host: &Sender) -> io::Result<Files> {
    let mut reader = Reader {
        buffer: vec![0; BUFFER_SIZE],
        host,
        last_sign: Instant::now(),
    };
    let (mut digest, mut entries) = (SipHash13::new(), Vec::new());
    walk(root, |path, metadata| {
        reader.give_sign_of_life();
        let mut entry = Entry {
            path: printable(path.strip_prefix(root).unwrap_or(path)),
            kind: EntryKind::Special,
            inode: metadata.ino(),
            size: metadata.len(),
            zeros_at_end: Some(0),
            attributes: hash_attributes(path, metadata)?,
            ..Entry::default()
        };
        if metadata.is_dir() {
            (entry.kind, entry.size) = (EntryKind::Folder, 0);
        } else if metadata.is_file() {
            entry.kind = EntryKind::File;
            reader.read_contents(path, &mut entry)?;
        } else if metadata.is_symlink() {
            let mut hash = SipHash13::new();
            hash.add_counted(fs::read_link(path)?.as_os_str().as_bytes());
            (entry.kind, entry.contents) = (EntryKind::Symlink, hash.finish());
        }
        digest.add_counted(entry.path.as_bytes());
        for number in [entry.size, entry.contents, entry.attributes] {
            digest.add_number(number);
        }
        entries.push(entry);
        Ok(())
    })?;
    let digest = digest.finish();
    Ok(Files { digest, entries })
}

/// Visits all that is below `root`, in the order of the names. An error names its path.
pub fn walk(
    root: &Path,
    mut visit: impl FnMut(&Path, &Metadata) -> io::Result<()>,
) -> io::Result<()> {
    let mut unvisited = names_in(root).context(root.display())?;
    while let Some(path) = unvisited.pop() {
        let visited = fs::symlink_metadata(&path).and_then(|metadata| {
            if metadata.is_dir() {
                unvisited.extend(names_in(&path)?);
            }
            visit(&path, &metadata)
        });
        visited.context(path.strip_prefix(root).unwrap_or(&path).display())?;
    }
    Ok(())
}

/// The paths in a folder, from the last to the first.
fn names_in(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let mut paths = Vec::new();
    for entry in fs::read_dir(folder)? {
        paths.push(entry?.path());
    }
    paths.sort_unstable_by(|a, b| b.as_os_str().cmp(a.as_os_str()));
    Ok(paths)
}

pub fn attributes_of(path: &Path, file: &Metadata) -> io::Result<Attributes> {
    Ok(Attributes {
        mode: file.mode().into(),
        user: file.uid().into(),
        group: file.gid().into(),
        extended: sys::extended_attributes(path)?,
    })
}

fn hash_attributes(path: &Path, file: &Metadata) -> io::Result<u64> {
    let (mut hash, own) = (SipHash13::new(), attributes_of(path, file)?);
    let links = if file.is_dir() { 0 } else { file.nlink() };
    for number in [own.mode, own.user, own.group, links, file.rdev()] {
        hash.add_number(number);
    }
    for (name, value) in own.extended {
        hash.add_counted(&name);
        hash.add_counted(&value);
    }
    Ok(hash.finish())
}

impl Reader<'_> {
    fn give_sign_of_life(&mut self) {
        if self.last_sign.elapsed() > SIGN_OF_LIFE {
            let entries = Vec::new();
            self.host.send(&ToHost::Entries { entries });
            self.last_sign = Instant::now();
        }
    }

    /// Hashes each page that is not all zeros, with its offset. Holes are skipped, so a huge
    /// sparse file costs only its data.
    fn read_contents(&mut self, path: &Path, entry: &mut Entry) -> io::Result<()> {
        let mut options = File::options();
        let file = options.read(true).custom_flags(O_NOATIME).open(path)?;
        let (size, mut offset, mut hash) = (entry.size, 0, SipHash13::new());
        (entry.zeros, entry.zeros_at_end) = (size, Some(size));
        while offset < size
            && let Some(data) = sys::next_data(&file, offset)?
        {
            offset = data.start - data.start % PAGE_SIZE;
            let end = data.end.next_multiple_of(PAGE_SIZE).min(size);
            while offset < end {
                self.give_sign_of_life();
                let part = &mut self.buffer[..BUFFER_SIZE.min((end - offset) as usize)];
                file.read_exact_at(part, offset)?;
                let mut last_page = None;
                for page in part.chunks(PAGE_SIZE as usize) {
                    if page != &[0; PAGE_SIZE as usize][..page.len()] {
                        hash.add_number(offset);
                        hash.add(page);
                        entry.zeros -= page.len() as u64;
                        last_page = Some((offset, page));
                    }
                    offset += page.len() as u64;
                }
                if let Some((start, page)) = last_page {
                    let last = page.iter().rposition(|&byte| byte != 0).unwrap_or(0);
                    entry.zeros_at_end = Some(size - (start + last as u64 + 1));
                }
            }
        }
        entry.contents = hash.finish();
        Ok(())
    }
}
